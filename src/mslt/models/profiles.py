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
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.arrays import Floats
from mslt.errors import MsltError, warn
from mslt.models import syntax
from mslt.models.formula import Design
from mslt.phrases import fold, listing, number, pairs, position
from mslt.results.contrasts import select

Profiles: TypeAlias = (
    str | Mapping[str, Any] | Iterable[str | Mapping[str, Any]] | pd.DataFrame | None
)
MEAN, MEANS, LABEL = "mean", "means", "label"
WEIGHT, SIZE = "(weight)", "(rows)"

# A number with this few values, such as a 0/1 code, can define a group for means.
FEW_VALUES = 12
# What is saved describes no group of fewer people than this.
SMALLEST_CELL = 5


@dataclass(frozen=True)
class Covariates:
    """What profiles need to know of the sample, without its records.

    Attributes
    ----------
    levels
        The values of each category.
    ranges
        The least and greatest value of each number.
    keys
        The covariates that can define a group.
    cells
        One row for each combination of `keys`, with its weight, size and means of the rest.
    """

    levels: Mapping[str, list[Any]]
    ranges: Mapping[str, list[float]]
    keys: tuple[str, ...]
    cells: pd.DataFrame

    @property
    def names(self) -> list[str]:
        return [*self.levels, *self.ranges]

    def record(self) -> dict[str, Any]:
        return {
            "levels": self.levels,
            "ranges": self.ranges,
            "keys": self.keys,
            "cells": self.cells,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Covariates":
        return cls(record["levels"], record["ranges"], tuple(record["keys"]), record["cells"])


def summarise(frame: pd.DataFrame, weights: Floats, formulas: Collection[str]) -> Covariates:
    """Summarise complete rows of the covariates that a profile may set (so not age)."""
    dummies = {name for formula in formulas for name in syntax.check(formula).dummies}
    levels, ranges = {}, {}
    for name, column in frame.items():
        if name in dummies or not pd.api.types.is_numeric_dtype(column):
            levels[name] = column.drop_duplicates().sort_values().tolist()
        else:
            ranges[name] = [float(column.min()), float(column.max())]
    keys = [name for name in frame.columns if name in levels or frame[name].nunique() <= FEW_VALUES]
    rest = [name for name in frame.columns if name not in keys]
    sums = frame[rest].mul(weights, axis=0).assign(**{WEIGHT: weights, SIZE: 1})
    cells = sums.groupby([frame[key] for key in keys] or np.zeros(len(frame)), observed=True).sum()
    cells = cells[cells[WEIGHT] > 0]
    cells[rest] = cells[rest].div(cells[WEIGHT], axis=0)
    cells = cells.reset_index(drop=not keys)
    cells = cells.astype(dict.fromkeys(cells.select_dtypes("category"), str))
    return Covariates(levels, ranges, tuple(keys), cells)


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
    covariates: Covariates, profiles: Profiles, by: options.Names, notes: list[str]
) -> tuple[pd.DataFrame, list[Profile]]:
    """Return the profiles' group columns, and the profiles. `by` adds each value of a covariate."""
    each_value = {}
    for asked in options.names(by):
        name = _covariate(covariates, "--by", asked)
        if name not in covariates.keys:
            raise MsltError(f"--by {name}: it has too many values. Name some with --profile.")
        each_value[name] = (
            sorted(set(covariates.cells[name]))
            if name not in covariates.levels
            else covariates.levels[name]
        )
    requests = [
        request
        for given in _listed(profiles)
        for request in _expand(covariates, each_value | _named(covariates, given))
    ]
    resolved = [_resolve(covariates, request, notes) for request in requests]
    columns = dict.fromkeys(name for request in requests for name in request)
    absent = {MEANS: "all", LABEL: ""}
    labels = pd.DataFrame(
        {
            name: _column([r.get(name, absent.get(name, MEAN)) for r in requests])
            for name in columns
        },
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
    return numbers.astype(np.int64) if (numbers == numbers.round()).all() else numbers


def conditions(text: str, flag: str = "--profile") -> dict[str, str]:
    """Read "a:1+b:2"."""
    parts = [part.partition(":") for part in re.split(r"\+(?=[^+:]+:)", text)]
    if not all(sign for _, sign, _ in parts):
        raise MsltError(f"{flag}: {text!r} is not understood. Write pairs, as in A:B+C:D.")
    return {name.strip(): value.strip() for name, _, value in parts}


def _resolve(covariates: Covariates, request: Mapping[str, Any], notes: list[str]) -> Profile:
    given = {name: request[name] for name in covariates.names if name in request}
    fixed = {name: value for name, value in given.items() if not isinstance(value, _Rule)}
    everyone_else = request.get(MEANS, "all") if MEANS not in covariates.names else "all"
    shares: dict[str, dict[Any, float]] = {}
    held = {}
    for name in covariates.names:
        if name in fixed:
            shares[name] = {fixed[name]: 1.0}
            low, high = covariates.ranges.get(name, (fixed[name], fixed[name]))
            if not low <= fixed[name] <= high:
                seen = f"{number(low)} to {number(high)}"
                notes.append(warn(f"{name}={number(fixed[name])} is outside the data ({seen})."))
            continue
        rule = given.get(name, f"mean({everyone_else})")
        shares[name] = _shares(covariates, name, rule, fixed)
        mix = "+".join(f"{number(value)}:{share:.3g}" for value, share in shares[name].items())
        held[name] = mix if name in covariates.levels else f"{next(iter(shares[name])):.5g}"
    if held:
        whose = f" for ({pairs(request)})" if any(k not in fixed for k in request) else ""
        notes.append(f"Held at their means{whose}: {pairs(held)}.")

    limits.check("profiles", math.prod(map(len, shares.values())))
    values = list(itertools.product(*shares.values()))
    weights = [
        math.prod(parts) for parts in itertools.product(*(s.values() for s in shares.values()))
    ]
    return Profile(
        fixed, pd.DataFrame(values, columns=list(shares)), np.array(weights, dtype=float)
    )


def _shares(
    covariates: Covariates, name: str, rule: str, fixed: Mapping[str, Any]
) -> dict[Any, float]:
    """Return the values that a rule gives a covariate, each with its share."""
    argument = rule.partition("(")[2][:-1].strip() or "all"
    if rule.startswith("mix"):
        amounts = {
            _plain(covariates, name, level): options.positive(f"--profile {name}", share)
            for level, share in conditions(argument).items()
        }
        return {level: amount / sum(amounts.values()) for level, amount in amounts.items()}
    cells = covariates.cells
    if fold(argument) == "own":
        group = {key: value for key, value in fixed.items() if key in covariates.keys}
        if not group:
            raise MsltError("--profile: `own` needs a group. Fix a category too, as in sex=f.")
        cells = cells[select(cells[list(covariates.keys)], group)]
    elif fold(argument) != "all":
        cells = cells[select(cells[list(covariates.keys)], conditions(argument))]
    weights = cells[WEIGHT] / cells[WEIGHT].sum()
    if name in covariates.levels:
        return dict(weights.groupby(cells[name]).sum().items())
    return {float(cells[name] @ weights): 1.0}
