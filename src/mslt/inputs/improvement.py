"""`--improve`: the yearly decline of each transition rate after the last year of data."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.grid import Grid, read_ages
from mslt.inputs.groups import Input, inputs
from mslt.inputs.side_files import first_named, matched_rows, warn_of_spare_columns
from mslt.inputs.states import ALL, States
from mslt.io.reading import read_side_file
from mslt.io.selection import refuse_repeats
from mslt.io.sheet import Sheet
from mslt.notes import Note
from mslt.phrases import listing, number

# A faster yearly change, kept up for decades, is a rate given in per cent.
FASTEST = 0.2
TOO_FAST = f"must lie between -{FASTEST} and {FASTEST}. For a fall of 1.5% a year, give 0.015."


@dataclass(frozen=True)
class Decline:
    """The yearly declines of the `moves` (S, S + K), each from one of the `ages` on."""

    moves: Bools
    ages: Floats
    rates: Floats


@dataclass(frozen=True)
class Improvement:
    """Sets of declines, and the set (G,) of each group. `words` describe them."""

    sets: tuple[tuple[Decline, ...], ...]
    of_group: Ints
    words: str
    notes: tuple[Note, ...] = ()
    files: tuple[Input, ...] = ()

    def on(self, grid: Grid, group: int) -> Floats:
        """Return each step's declines (A, S, S + K), averaged over its ages."""
        declines = self.sets[self.of_group[group]]
        found = np.zeros((len(grid.ages), *declines[0].moves.shape))
        # A decline for one transition replaces one for several.
        for decline in sorted(declines, key=lambda each: -each.moves.sum()):
            if decline.ages[0] > grid.ages[0] + AGE_TOLERANCE:
                raise MsltError(
                    f"--improve starts at age {number(decline.ages[0])}, but the table at "
                    f"{number(grid.ages[0])}. Add a row for that age, with 0 for no change."
                )
            starts, ends = decline.ages[:, None], np.append(decline.ages[1:], np.inf)[:, None]
            overlaps = np.diff(np.clip(grid.edges, starts, ends), axis=1)
            found[:, decline.moves] = (decline.rates @ overlaps / grid.widths)[:, None]
        return found


def read_improvement(given: Any, states: States, groups: pd.DataFrame) -> Improvement:
    """Read one rate for all mortality, a rate for each of some transitions, or a file by age."""
    if options.is_number(given):
        declines = {f"into {listing(states.absorbing)}": (_deaths(states), given)}
    elif _is_file(given):
        return _from_sheet(read_side_file("--improve", given), states, groups)
    else:
        declines = {
            "from {} to {}".format(*states.ends("--improve", move)): (
                states.moves("--improve", move),
                rate,
            )
            for move, rate in options.assignments("--improve", given).items()
        }
    found, words = [], []
    for name, (moves, value) in declines.items():
        if abs(rate := options.finite("--improve", value)) > FASTEST:
            raise MsltError(f"--improve {TOO_FAST}")
        found.append(Decline(moves, np.array([-np.inf]), np.array([rate])))
        change = "rise" if rate < 0 else "fall"
        words.append(f"rates {name} {change} by {number(100 * abs(rate))}% a year")
    if not found:
        raise MsltError("--improve names no transition. Give one, as in healthy:dead=0.01.")
    return Improvement((tuple(found),), np.zeros(len(groups), np.int64), "; ".join(words))


def _is_file(given: Any) -> bool:
    if isinstance(given, str):
        return "=" not in given.partition(" --")[0] or os.path.isfile(given)
    return isinstance(given, os.PathLike) or any(hasattr(given, n) for n in ("columns", "read"))


def _deaths(states: States) -> Bools:
    if not states.absorbing:
        raise MsltError(
            "--improve lowers mortality, and this table has no absorbing state. Name a "
            f"transition, as in --improve {states.living[0]}:{ALL}=0.01."
        )
    size = len(states.living)
    return np.tile(np.arange(len(states.names)) >= size, (size, 1))


def _from_sheet(sheet: Sheet, states: States, groups: pd.DataFrame) -> Improvement:
    role = first_named(sheet, "improvement", "improve", "decline", "rate") or "improvement"
    sheet.require("age", role)
    cells, of_group = matched_rows(sheet, groups, "improvement")
    ages, rates = read_ages(sheet).start, sheet.numbers(role)
    sheet.refuse(np.isnan(rates), role, "is no rate of decline. Write 0 for no change.")
    sheet.refuse(np.abs(rates) > FASTEST, role, TOO_FAST)
    ends = {name: sheet.labels(name) for name in ("from", "to") if sheet.has(name)}
    keys = [cells.codes, *(labels.codes for labels in ends.values())]
    refuse_repeats(sheet, [*keys, ages], ["age", role, *ends, *cells.frame], "age and transition")
    sets: list[list[Decline]] = [[] for _ in range(len(cells.frame))]
    for own in pd.Series(ages).groupby(keys).indices.values():
        rows, first = own[np.argsort(ages[own])], int(own[0])
        named = {n: v.names[v.codes[first]] for n, v in ends.items() if v.codes[first] >= 0}
        moves = states.moves(sheet.place(first), (named.get("from", ALL), named.get("to", ALL)))
        moves &= True if "to" in named else _deaths(states)
        sets[cells.codes[first]].append(Decline(moves, ages[rows], rates[rows]))
    warn_of_spare_columns(sheet, "groups of the table, nor age, from, to or improvement")
    which = "rates" if "to" in ends else f"rates into {listing(states.absorbing)}"
    words = f"{which} fall each year as {sheet.name} says, where a row holds from its age on"
    return Improvement(tuple(map(tuple, sets)), of_group, words, (*sheet.notes,), inputs(sheet))
