"""The starting mix: shares as given by `--radix`, or as the data show them at the first age."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.core.recursion import ratio
from mslt.errors import MsltError
from mslt.inputs.groups import Failures, Groups
from mslt.inputs.moves import Moves
from mslt.inputs.radix import Amounts, read_radix
from mslt.inputs.rates import RateRows
from mslt.notes import Note, warn
from mslt.phrases import count, listing, pairs, position

NO_MIX = Note(
    "no-starting-mix",
    "There is no starting mix, so the `all` rows are left out. Give one with --radix.",
)
MOST_LISTED = 12
MOST_GROUPS = 8
# Rounded shares add up to at least this.
NEARLY_ALL = 0.98


def starting_mix(
    radix: options.Radix,
    living: Sequence[str],
    groups: pd.DataFrame,
    notes: list[Note],
    amounts: Floats | None = None,
    basis: str = "",
    failures: Failures | None = None,
) -> Floats | None:
    """Return shares (G, 1, S): as given, or else those of `amounts` (G, S), as `observed_mix`."""
    shares = given_mixes(radix, living, groups, notes)
    if shares is None and amounts is not None and failures is not None:
        amounts = failures.with_anyone(groups, amounts)
    return observed_mix(amounts, basis, living, notes) if shares is None else shares[:, None]


def is_given(radix: options.Radix, living: Sequence[str]) -> bool:
    """Say whether `--radix` gives shares. Refuses a kind of mix that needs a fitted model."""
    kind = options.mix_kind(radix, living)
    if kind not in (None, "observed"):
        commands = "mslt panel or " * (kind != "stable") + "mslt hazards or spells --formula"
        raise MsltError(
            f"--radix {radix} needs {commands}. Here, give shares by state, as in --radix "
            f"{living[0]}=1."
        )
    return radix is not None and kind is None


def given_mixes(
    radix: options.Radix, living: Sequence[str], groups: pd.DataFrame, notes: list[Note]
) -> Floats | None:
    """Read `--radix` as shares (G, S), for each row of `groups`; None if it gives none."""
    if not is_given(radix, living):
        return np.ones((len(groups), 1)) if len(living) == 1 else None
    return as_shares(read_radix(radix, living, groups, notes)[0], living, groups, notes)


def as_shares(
    amounts: Sequence[Amounts], names: Sequence[str], groups: pd.DataFrame, notes: list[Note]
) -> Floats:
    """Turn each group's amounts into shares (G, len(names)), and note them."""
    shares, whose = np.zeros((len(amounts), len(names))), Groups(groups, np.arange(len(groups)))
    for group, own in enumerate(amounts):
        for name, amount in own.items():
            if isinstance(name, tuple):
                raise MsltError(
                    "--radix gives durations, which only a table by duration takes. Give one "
                    "amount for each state."
                )
            shares[group, position("--radix", name, names)] += options.finite("--radix", amount)
    is_common = bool((shares == shares[0]).all())
    for group in np.flatnonzero((shares < 0).any(axis=1) | (shares.sum(axis=1) <= 0)).tolist():
        raise MsltError(
            "--radix needs amounts that are not negative and not all 0"
            f"{'' if is_common else whose.phrase(group)}. Correct them."
        )
    for group in np.flatnonzero(shares.sum(axis=1) < NEARLY_ALL).tolist():
        named = {position("--radix", name, names) for name in amounts[group]}
        if empty := [name for place, name in enumerate(names) if place not in named]:
            text = (
                f"The shares in --radix add up to {shares[group].sum():.3g}"
                f"{'' if is_common else whose.phrase(group)}, and were scaled up to 1, so nobody "
                f"starts in {listing(empty)}. If the rest start there, give their share too."
            )
            notes.append(warn("partial-mix", text))
            break
    shares /= shares.sum(axis=1, keepdims=True)
    for group, mix in enumerate(shares[: 1 if is_common else MOST_GROUPS]):
        which = "" if is_common else whose.phrase(group)
        text = f"Starting mix, as given{which}: {describe_mix(names, mix)}."
        notes.append(Note("starting-mix", text))
    if not is_common and (rest := len(shares) - MOST_GROUPS) > 0:
        text = f"The starting mix is as given for {count(rest, 'more group')} too."
        notes.append(Note("starting-mix", text))
    return shares


def observed_mix(
    amounts: Floats | None, basis: str, living: Sequence[str], notes: list[Note]
) -> Floats | None:
    """Return the shares (G, 1, ..., S) of `amounts` (G, ..., S); None if a group has nobody.

    `basis` says what the amounts are. They are NaN for a group that has no table.
    """
    if amounts is None or (amounts.reshape(len(amounts), -1).sum(axis=1) == 0).any():
        notes.append(NO_MIX)
        return None
    shares = amounts / amounts.sum(axis=tuple(range(1, amounts.ndim)), keepdims=True)
    which = " in each group" if len(shares) > 1 else ""
    if shares.size == len(living) <= MOST_LISTED:
        which = f" ({describe_mix(living, shares.ravel())})"
    notes.append(Note("starting-mix", f"Starting mix: {basis}{which}."))
    return shares[:, None]


def replicate_mixes(amounts: Floats, mix: Floats) -> Floats:
    """Return the shares (G, R, ...) of `amounts` (R, G, ...); `mix` where a replicate has none."""
    totals = amounts.sum(axis=tuple(range(2, amounts.ndim)), keepdims=True)
    shares = ratio(amounts, totals).swapaxes(0, 1)
    return np.where(np.isnan(shares), mix, shares)


def first_rows(moves: Moves) -> Bools:
    """Mark the rows at each group's first age."""
    first = np.full(len(moves.groups.frame), np.inf)
    np.minimum.at(first, moves.groups.codes, moves.ages.start)
    return moves.ages.start == first[moves.groups.codes]


def first_exposure(
    rows: RateRows, among: Bools | bool = True, duration: Ints | None = None, durations: int = 1
) -> Floats | None:
    """Return the exposure (G, D, S) at each group's first age; 0 in a group where some is blank.

    Only the rows `among` count, each at its `duration`, in steps.
    """
    if rows.exposure is None:
        return None
    moves, chosen = rows.moves, first_rows(rows.moves) & among
    steps = np.zeros(len(chosen), dtype=np.int64) if duration is None else duration
    cell = moves.groups.codes[chosen], steps[chosen], moves.origin[chosen]
    # A blank exposure counts as 0 where `--blank zero` has given its row a rate.
    is_known = pd.Series(~(np.isnan(rows.exposure) & np.isnan(rows.rates))[chosen])
    is_known = is_known.groupby(list(cell)).transform("any").to_numpy(dtype=bool)
    amounts = np.zeros((len(moves.groups.frame), durations, len(moves.states.living)))
    np.fmax.at(amounts, cell, rows.exposure[chosen])
    amounts[cell[0][~is_known]] = 0.0
    amounts[np.setdiff1d(np.arange(len(amounts)), moves.groups.codes)] = np.nan
    return amounts


def describe_mix(living: Sequence[str], shares: Floats) -> str:
    return pairs({name: f"{s:.4g}" for name, s in zip(living, shares, strict=True) if s > 0})
