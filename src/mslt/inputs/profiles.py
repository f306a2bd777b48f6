"""Profiles: the covariate values for which a fitted model gives a life table.

    sex=f,school=12              by value; covariates left out are held at their means
    sex=f|m                      one profile for each value
    race=black,means=own         covariates left out are held at this group's own means
    race=black,means=race:white  ... or at another group's (join conditions with +)
    school=mean(race:white)      the same for one covariate; also mean(own) and mean
    sex=mix(f:0.5+m:0.5)         a category in given shares
    label=adjusted               a name for the profile, to use in contrasts

A category at its mean enters with each dummy at its share.
"""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.inputs.covariates import (
    WEIGHT,
    Covariates,
)
from mslt.inputs.formula import Design
from mslt.inputs.groups import select
from mslt.notes import Note, warn
from mslt.options import conditions
from mslt.phrases import count, fold, listing, number, pairs, position

Profiles: TypeAlias = (
    str | Mapping[str, Any] | Iterable[str | Mapping[str, Any]] | pd.DataFrame | None
)
MEAN, MEANS, LABEL = "mean", "means", "label"
# The values of each covariate with their shares, and those of each group worked out so far.
_Shares: TypeAlias = dict[str, dict[Any, float]]
_Means: TypeAlias = dict[tuple[tuple[str, Any], ...], _Shares]


@dataclass(frozen=True)
class Profile:
    """One profile.

    Attributes
    ----------
    fixed
        The covariates that were given a plain value.
    rows, weights
        Every covariate, with one row for each combination of the categories held at their shares.
    """

    fixed: Mapping[str, Any]
    rows: pd.DataFrame
    weights: Floats


def profile_matrices(design: Design, profiles: Sequence[Profile], steps: pd.DataFrame) -> Floats:
    """Return design rows (profiles, steps, columns). `steps` holds age and all that advances."""
    rows = pd.concat([profile.rows for profile in profiles], ignore_index=True)
    limits.check("table cells", len(rows) * len(steps) * len(design.columns))
    matrix = design.matrix(rows.merge(steps, how="cross")).reshape(len(rows), len(steps), -1)
    weights = np.concatenate([profile.weights for profile in profiles])
    firsts = np.cumsum([0] + [len(profile.weights) for profile in profiles[:-1]])
    return np.add.reduceat(matrix * weights[:, None, None], firsts, axis=0)


def read_profiles(
    covariates: Covariates,
    profiles: Profiles,
    by: options.Names,
    notes: list[Note],
    always_by: Sequence[str] = (),
) -> tuple[pd.DataFrame, list[Profile]]:
    """Return the profiles' group columns, and the profiles.

    `by` adds each value of a covariate, and so does `always_by` to a profile that does not name it.
    """
    each_value = {}
    for asked in options.names(by):
        name = _covariate(covariates, "--by", asked)
        if name not in covariates.keys:
            raise MsltError(f"--by {name}: it has too many values. Name some with --profile.")
        each_value[name] = covariates.values(name)
    requests: list[dict[str, Any]] = []
    for given in (_named(covariates, each) for each in _listed(profiles)):
        for name in each_value.keys() & given.keys():
            raise MsltError(f"{name} is in both --by and a --profile. Leave it out of one.")
        given = each_value | given
        given |= {name: covariates.values(name) for name in always_by if name not in given}
        requests += _expand(covariates, given)
        limits.check("profiles", len(requests))
    means: _Means = {}
    resolved = [_resolve(covariates, request, means, notes) for request in requests]
    columns = dict.fromkeys(name for request in requests for name in request)
    absent = {MEANS: "all", LABEL: ""} | dict.fromkeys(covariates.names, MEAN)
    labels = pd.DataFrame(
        {name: _column([r.get(name, absent[name]) for r in requests]) for name in columns},
        index=range(len(requests)),
    )
    if len(requests) > 1 and (labels.columns.empty or labels.duplicated().any()):
        raise MsltError("The same profile is asked for twice. Give each --profile once.")
    return labels, resolved


def _listed(profiles: Profiles) -> list[dict[str, Any]]:
    if isinstance(profiles, pd.DataFrame):
        profiles = profiles.to_dict(orient="records")
    items = [profiles] if profiles is None or isinstance(profiles, str | Mapping) else profiles
    return [options.assignments("--profile", item or None) for item in items] or [{}]


def _covariate(covariates: Covariates, flag: str, name: str) -> str:
    if name not in covariates.names:
        known = [
            f"{key} ({listing(covariates.levels[key])})" if key in covariates.levels else key
            for key in covariates.names
        ]
        raise MsltError(
            f"{flag} names {name!r}, which is not a covariate of the model. "
            f"It has: {listing(known, 20) or 'none; add some to --formula'}."
        )
    return name


def _named(covariates: Covariates, given: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name if name in (MEANS, LABEL) else _covariate(covariates, "--profile", name): value
        for name, value in given.items()
    }


def _expand(covariates: Covariates, given: Mapping[str, Any]) -> list[dict[str, Any]]:
    choices = []
    for name, value in given.items():
        if isinstance(value, Mapping):
            value = "+".join(f"{key}:{number(item)}" for key, item in value.items())
            value = f"mix({value})" if name in covariates.names else value
        if isinstance(value, str):
            value = [value] if value in covariates.levels.get(name, ()) else value.split("|")
        values = value if isinstance(value, Iterable) else [value]
        choices.append([_plain(covariates, name, item) for item in values])
    size = math.prod(map(len, choices))
    limits.check("profiles", size)
    if not size:
        raise MsltError("A profile has an empty list of values. Give at least one.")
    return [dict(zip(given, values, strict=True)) for values in itertools.product(*choices)]


class _Rule(str):
    """A value that is worked out from the sample, such as mean(own)."""


def _plain(covariates: Covariates, name: str, value: Any) -> Any:
    """Return a value as the data spell it, or as a rule."""
    text = number(value).strip()
    levels = covariates.levels.get(name)
    if name not in covariates.names:
        return text
    if re.fullmatch(r"mean|(mean|mix)\(.*\)", text) and text not in (levels or ()):
        return _Rule(text)
    if levels is None:
        return options.finite(f"--profile {name}", value)
    if not isinstance(levels[0], str):
        text = number(options.finite(f"--profile {name}", value))
    return levels[position(f"--profile {name}", text, [number(level) for level in levels])]


def _column(values: list[Any]) -> Any:
    if any(isinstance(value, str) for value in values):
        return [str(number(value)) for value in values]
    numbers = np.array(values)
    is_whole = (numbers == numbers.round()) & (np.abs(numbers) < 2**53)
    return numbers.astype(np.int64) if is_whole.all() else numbers


def _resolve(
    covariates: Covariates, request: Mapping[str, Any], means: _Means, notes: list[Note]
) -> Profile:
    given = {name: request[name] for name in covariates.names if name in request}
    fixed = {name: value for name, value in given.items() if not isinstance(value, _Rule)}
    everyone_else = request.get(MEANS, "all") if MEANS not in covariates.names else "all"

    def means_of(whose: str) -> _Shares:
        group = _group(covariates, whose, fixed)
        if (key := tuple(group.items())) not in means:
            means[key] = covariates.means(group, notes)
        return means[key]

    # A group that does not exist is refused even where no covariate needs it.
    usual = means_of(everyone_else)
    shares: _Shares = {}
    for name in covariates.names:
        if name in fixed:
            shares[name] = {fixed[name]: 1.0}
        elif name not in given:
            shares[name] = usual[name]
        else:
            rule, _, argument = given[name].removesuffix(")").partition("(")
            is_mean = rule == MEAN
            shares[name] = means_of(argument)[name] if is_mean else _mix(covariates, name, argument)
    for name, (low, high) in covariates.ranges.items():
        for value in shares[name]:
            if not low <= value <= high and not math.isclose(value, np.clip(value, low, high)):
                seen = f"{number(low)} to {number(high)}"
                _note(
                    notes,
                    warn(
                        "profile-extrapolated",
                        f"{name}={number(value)} is outside the data ({seen}).",
                    ),
                )
    held = {name: _describe(own) for name, own in shares.items() if name not in fixed}
    if held:
        whose = f" for ({pairs(request)})" if any(k not in fixed for k in request) else ""
        _note(notes, Note("held-at-means", f"Held at their means{whose}: {pairs(held)}."))

    limits.check("profiles", math.prod(map(len, shares.values())))
    values = list(itertools.product(*shares.values()))
    weights = [
        math.prod(parts) for parts in itertools.product(*(s.values() for s in shares.values()))
    ]
    return Profile(
        fixed, pd.DataFrame(values, columns=list(shares)), np.array(weights, dtype=float)
    )


def _note(notes: list[Note], note: Note) -> None:
    if note not in notes[-100:]:
        notes.append(note)


def _describe(shares: Mapping[Any, float]) -> str:
    if len(shares) == 1 and isinstance(value := next(iter(shares)), float):
        return f"{value:.5g}"
    return "+".join(f"{number(value)}:{share:.3g}" for value, share in shares.items())


def _group(covariates: Covariates, whose: str, fixed: Mapping[str, Any]) -> dict[str, Any]:
    """Read all, own, or conditions."""
    if fold(whose) in ("", "all"):
        return {}
    if fold(whose) != "own":
        if ":" not in whose:
            raise MsltError(f"--profile: {whose!r} is no group. Write own, all or NAME:VALUE.")
        return conditions(whose)
    group = {key: value for key, value in fixed.items() if key in covariates.keys}
    if not group:
        raise MsltError("--profile: `own` needs a group. Fix a category too, as in sex=f.")
    return group


def _mix(covariates: Covariates, name: str, argument: str) -> dict[Any, float]:
    amounts: dict[Any, float] = {}
    for level, share in conditions(argument).items():
        value, amount = _plain(covariates, name, level), options.finite(f"--profile {name}", share)
        if isinstance(value, _Rule):
            raise MsltError(f"--profile {name}: a mix takes plain values, not {level}.")
        amounts[value] = amounts.get(value, 0.0) + amount
    if min(amounts.values()) < 0 or not 0 < (total := sum(amounts.values())) < math.inf:
        raise MsltError(f"--profile {name}: a mix needs shares that are not negative or all 0.")
    return {value: amount / total for value, amount in amounts.items() if amount}


class Member(Profile):
    """One kind of people within a profile: one row, with a value for every covariate."""


def read_members(
    people: pd.DataFrame,
    covariates: Covariates,
    labels: pd.DataFrame,
    profiles: Sequence[Profile],
    notes: list[Note],
) -> tuple[list[Profile], Floats]:
    """Return M kinds of people for each of G profiles, profile by profile, and shares (G, M).

    A kind keeps its profile's `fixed`. All profiles have the same kinds in the same order, some
    with shares of 0, so that a decomposition compares like with like.
    """
    varied = [name for name in covariates.names if any(name not in p.fixed for p in profiles)]
    kind_of = people.groupby(varied).ngroup().to_numpy() if varied else np.zeros(len(people), int)
    weights = []
    for (_, label), profile in zip(labels.iterrows(), profiles, strict=True):
        rest = [name for name in covariates.names if name not in profile.fixed]
        for name in (name for name in rest if label.get(name, MEAN) != MEAN):
            raise MsltError(f"--average cannot hold {name} at {label[name]}. Give it a value.")
        whose = str(label.get(MEANS, "all")) if MEANS not in covariates.names else "all"
        group = {key: value for key, value in profile.fixed.items() if key in covariates.keys}
        if fold(whose) != "own":
            group = {} if fold(whose) == "all" else conditions(whose)
        chosen = select(people[list(covariates.keys)], group if rest else {})
        weights.append(np.bincount(kind_of, people[WEIGHT] * chosen))
        if rest:
            found = people.loc[chosen, rest].drop_duplicates()
            notes.append(
                Note(
                    "averaged",
                    f"Averaged over the {listing(rest)} of "
                    f"{f'those with {pairs(group)}' if group else 'the sample'}, each person as "
                    f"first seen ({count(len(found), 'combination')}). Intervals take these shares "
                    "as fixed.",
                )
            )
    used = np.any(weights, axis=0)
    shares = np.array(weights)[:, used]
    limits.check("profiles", shares.size)
    kinds = people.iloc[np.unique(kind_of, return_index=True)[1][used]]
    members: list[Profile] = []
    for profile in profiles:
        rows = kinds.assign(**profile.fixed)[covariates.names]
        members += [Member(profile.fixed, rows.iloc[[k]], np.ones(1)) for k in range(len(rows))]
    return members, shares / shares.sum(axis=1, keepdims=True)
