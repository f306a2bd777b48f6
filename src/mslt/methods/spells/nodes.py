"""Spells as the rows of a regression: nodes that carry their time at risk, and their events."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mslt import limits
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.grouping import collapse
from mslt.inputs.time_scales import Dependence
from mslt.stats import stretches
from mslt.stats.event_rates import MoveRows, gauss_nodes
from mslt.stats.spells import Spells

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Three nodes on five years integrate a rate that rises by 10% a year to one part in 10^8.
ORDER, LONGEST_PIECE = 3, 5.0
# On ten years, to one part in a million. Large samples try that where log rates are linear.
LONGEST_STRAIGHT = 10.0
# A move at an exact age belongs to the time that ends there.
JUST_BEFORE = 10 * AGE_TOLERANCE


class Scale(NamedTuple):
    """A time scale of the formulas, which reads age less each spell's `zero` (N,).

    It stands still from `cap` on, and concerns only the spells that are marked `applies` (N,).
    """

    dependence: Dependence
    zero: Floats
    applies: Bools
    cap: float = np.inf

    def take(self, spells: Ints) -> "Scale":
        return self._replace(zero=self.zero[spells], applies=self.applies[spells])


class Stays(NamedTuple):
    """Stretches of spells, in order. Each has the rates of one `node`, and ends at an age."""

    spell: NDArray[np.int32]
    node: NDArray[np.int32]
    years: Floats
    end: Floats


@dataclass(frozen=True)
class Nodes:
    """R rows of covariates and times for N spells.

    Attributes
    ----------
    frame : R rows
        The nodes, state by state from `firsts` (S + 1,); then one row for each move that is made.
    years : (N, nodes)
    stays
        The same, entry by entry.
    """

    spells: Spells
    frame: pd.DataFrame
    firsts: Ints
    years: "csr_array"
    stays: Stays

    @property
    def exposure(self) -> Floats:
        """The unweighted years (R,) of each row."""
        return np.append(self.years.sum(axis=0), np.zeros(self.spells.moved.sum()))

    def by_move(self, x: Floats, origins: Ints, targets: Ints, uses: Bools) -> list[MoveRows]:
        """Share out design rows (R, C) among M moves, each of which `uses` (M, C) some columns."""
        spells, ended = self.spells, np.flatnonzero(self.spells.moved)
        rows = {s: slice(*self.firsts[s : s + 2]) for s in set(origins.tolist())}
        years = {state: self.years[:, own] for state, own in rows.items()}
        found = []
        for origin, target, used in zip(origins.tolist(), targets, uses, strict=True):
            columns = x if used.all() else x[:, used]
            own = (spells.origin[ended] == origin) & (spells.destination[ended] == target)
            events = columns[self.firsts[-1] :][own]
            found.append(MoveRows(columns[rows[origin]], years[origin], ended[own], events))
        return found


def place_nodes(
    spells: Spells,
    covariates: pd.DataFrame,
    scales: Sequence[Scale],
    living: int,
    parts: int,
    is_large: bool,
) -> Nodes:
    """Cut spells wherever a term jumps, and put nodes on each of `parts` parts of each piece."""
    from scipy.sparse import csr_array

    spell, start, end, cuts = np.arange(len(spells.start)), spells.start, spells.end, []
    for scale in scales:
        low, high = (spells.start - scale.zero).min(), (spells.end - scale.zero).max()
        inner = np.append(scale.dependence.cuts(low, min(high, scale.cap)), scale.cap)
        cuts.append(np.concatenate([[min(low, scale.cap)], inner[inner < high], [high]]))
        zero = np.where(scale.applies, scale.zero, np.inf)[spell]
        piece, start, end = stretches.cut(start, end, cuts[-1][1:-1], zero)
        spell = spell[piece]
    is_curved = any(scale.dependence.is_curved for scale in scales)
    if is_curved:
        is_bent = any(scale.dependence.is_bent for scale in scales)
        longest = LONGEST_STRAIGHT if is_large and not is_bent else LONGEST_PIECE
        piece, start, end = stretches.divided(start, end, longest, parts)
        spell = spell[piece]
    ages, years = (each.ravel() for each in gauss_nodes(start, end, ORDER if is_curved else 1))
    spell, ended = np.repeat(spell, len(ages) // len(spell)), np.flatnonzero(spells.moved)
    limits.check("table cells", len(ages) * (len(scales) + len(covariates.columns)))

    def times(own: Ints, at: Floats) -> list[Floats]:
        return [_read(scale, own, at, edges) for scale, edges in zip(scales, cuts, strict=True)]

    if is_curved:
        examples: Ints = np.argsort(spells.origin[spell].astype(np.int16), kind="stable")
        row = np.empty_like(examples)
        row[examples] = np.arange(len(row))
    else:
        kind = collapse([spells.origin, *(column for _, column in covariates.items())])[0]
        row, examples = collapse([spells.origin[spell], kind[spell], *times(spell, ages)])
    own = np.append(spell[examples], ended)
    frame = covariates.iloc[own].reset_index(drop=True)
    just_before = np.maximum(spells.end - JUST_BEFORE, spells.start)[ended]
    for scale, values in zip(
        scales, times(own, np.append(ages[examples], just_before)), strict=True
    ):
        frame = frame.assign(**dict.fromkeys(scale.dependence.names, _filled(values)))
    matrix = csr_array((years, (spell, row)), shape=(len(spells.start), len(examples)))
    firsts = np.searchsorted(spells.origin[spell[examples]], np.arange(living + 1))
    ends = start[:, None] + np.cumsum(years.reshape(len(start), -1), axis=1)
    stays = Stays(spell.astype(np.int32), row.astype(np.int32), years, ends.ravel())
    return Nodes(spells, frame, firsts, matrix, stays)


def _read(scale: Scale, spell: Ints, ages: Floats, edges: Floats) -> Floats:
    """Return a scale's values; where terms only jump, the middle between two `edges`."""
    values = ages - scale.zero[spell]
    if not scale.dependence.is_curved:
        values = ((edges[:-1] + edges[1:]) / 2)[np.searchsorted(edges[1:-1], values)]
    return np.where(scale.applies[spell], np.minimum(values, scale.cap), -np.inf)


def _filled(values: Floats) -> Floats:
    """Give rows that a scale does not concern a sample of the others', so that knots stay put."""
    unused = np.isinf(values)
    if unused.any():
        used = np.sort(values[~unused])
        values[unused] = used[np.linspace(0, len(used) - 1, unused.sum()).astype(np.int64)]
    return values
