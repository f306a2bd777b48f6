"""What a table's intervals need to know of its sample, and the errors that it cannot give.

A value that is the same in every draw is either fixed by construction, as survival is at the
first age, or rests on a cell with no events. Moving all that was estimated tells the two apart.
Like a draw, the moved table is then calibrated or scaled, since that can fix a value too.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats, Ints
from mslt.core.cohorts import Cohort, MarkovCohort, StationaryCohort
from mslt.core.durations import DurationCohort
from mslt.core.schedules import ProbabilitySchedule, staying
from mslt.inputs.survey import describe_freedom
from mslt.notes import Note, warn
from mslt.phrases import listing, pairs
from mslt.results.loadings import Loadings
from mslt.results.summaries import differs, rounding_sizes, slopes

# Draws closer than this, relative to their size, differ by rounding error alone.
STILL = 1e-12
# Calibration holds a value no closer than this.
FIXED = 1e-9
NO_SPREAD = Note(
    "blank-errors",
    "Some standard errors and intervals are blank: the sample shows no variation behind them, as "
    "where a state or a move is never seen. Wider groups or ages may give them.",
)


@dataclass(frozen=True)
class Sampling:
    """The sample behind G groups.

    Attributes
    ----------
    freedom : (G,)
        Degrees of freedom: inf where limits are normal, and 0 where there can be none.
    moves : (S, S + K), optional
        The moves that were counted cell by cell, so that one may be 0 by chance. In a table without
        moves, the diagonal stands for prevalence and the last column for mortality.
    has_mix
        Whether the starting mix was estimated.
    surveyed : (G,), optional
        For the delta method, how many of the first sources of error are the survey's. The errors
        of the others are known.
    loadings
        For `--interval delta`, where the table's draws are nudged copies of its estimate.
    """

    freedom: Floats
    moves: Bools | None = None
    has_mix: bool = False
    surveyed: Ints | None = None
    loadings: Loadings | None = None

    def take(self, groups: Ints) -> Self:
        surveyed = None if self.surveyed is None else self.surveyed[groups]
        loadings = self.loadings and self.loadings.take(groups)
        return replace(self, freedom=self.freedom[groups], surveyed=surveyed, loadings=loadings)

    def freedom_of(self, draws: Floats) -> Floats:
        """Return the degrees of freedom (G, ...) of the values that have `draws` (D, G, ...)."""
        across = (-1, *[1] * (draws.ndim - 2))
        freedom = np.broadcast_to(self.freedom.reshape(across), draws.shape[1:])
        if self.surveyed is None or np.isinf(self.freedom).all():
            return freedom
        squares = slopes(draws) ** 2
        own = np.arange(len(squares))[:, None] < self.surveyed
        part = (squares * own.reshape(len(own), *across)).sum(axis=0)
        # Satterthwaite's approximation.
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(part > 0, freedom * (squares.sum(axis=0) / part) ** 2, np.inf)

    def unknown(
        self,
        move: Callable[[Self], Cohort | None],
        compute: Callable[[Cohort], Floats],
        values: Floats,
        draws: Floats,
    ) -> tuple[Bools, tuple[Note, ...]]:
        """Mark the `values` (G, ...) that have no error, given their `draws` (D, G, ...)."""
        blank = np.zeros(values.shape, dtype=bool)
        blank[self.freedom == 0] = True
        spread = np.fmax.reduce(draws) - np.fmin.reduce(draws)
        still = spread <= STILL * rounding_sizes(values) + 1e-20
        moved = move(self) if (still & ~blank).any() else None
        if moved is None:
            return blank, ()
        unseen = still & ~blank & ~np.isnan(values) & differs(values, compute(moved)[:, 0], FIXED)
        return blank | unseen, (NO_SPREAD,) if unseen.any() else ()

    def moved(self, cohort: Cohort) -> Cohort | None:
        if isinstance(cohort, StationaryCohort) and self.moves is not None:
            return _moved_population(cohort, self.moves)
        if not isinstance(cohort, MarkovCohort | DurationCohort):
            return None
        schedule: Any = cohort.schedule
        flows, radix = schedule.flows, cohort.radix
        if self.moves is not None:
            stays = staying(flows) == 1
            if isinstance(schedule, ProbabilitySchedule) or schedule.method == "probabilities":
                flows = _mixed(flows, self.moves | stays)
            else:
                flows = flows + _uneven(self.moves & ~stays) / 100
        if self.has_mix and radix is not None:
            radix = _mixed(radix)
        return replace(cohort, schedule=replace(schedule, flows=flows), radix=radix)

    def record(self) -> dict[str, Any]:
        return vars(self) | {"loadings": self.loadings and self.loadings.record()}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        loadings = Loadings.from_record(record["loadings"]) if record.get("loadings") else None
        fields = (record[name] for name in ("freedom", "moves", "has_mix", "surveyed"))
        return replace(cls(*fields), loadings=loadings)


def group_notes(groups: pd.DataFrame, freedom: Floats, whole: float) -> list[Note]:
    """Name the groups that have fewer degrees of freedom than the `whole` sample, or none."""
    notes, fewer, named = [], freedom < whole, partial(named_groups, groups)
    if (none := fewer & (freedom == 0)).any():
        notes.append(
            warn(
                "one-cluster",
                f"Standard errors and intervals are blank for {named(none)}: a variance needs two "
                "clusters or people, and the group rests on one. Merge it with a like group.",
            )
        )
    if (fewer := fewer & ~none).any():
        least = float(freedom[fewer].min())
        lying = f"Some groups lie in part of the sample. The fewest, for {named(freedom == least)},"
        notes.append(describe_freedom(f"{lying} are", least))
    return notes


def named_groups(groups: pd.DataFrame, marked: Bools, *most: int) -> str:
    return listing((f"({pairs(row)})" for row in groups[marked].to_dict("records")), *most)


def _uneven(marks: Bools) -> Floats:
    """Return shares over the marks in each row. They are unequal, so that no two changes cancel."""
    amounts = marks * np.sqrt(np.arange(2.0, marks.size + 2)).reshape(marks.shape)
    return amounts / np.maximum(amounts.sum(axis=-1, keepdims=True), 1.0)


def _mixed(amounts: Floats, among: Bools | None = None) -> Floats:
    """Move a little between the marked entries of the last axis, keeping their sum."""
    among = np.ones(amounts.shape[-1], dtype=bool) if among is None else among
    own = amounts * among
    return amounts + (own.sum(axis=-1, keepdims=True) * _uneven(among) - own) / 100


def _moved_population(cohort: StationaryCohort, moves: Bools) -> StationaryCohort:
    states, rate = moves.diagonal(), 0.99 if moves[:, len(moves) :].any() else 1.0
    kept = rate ** np.arange(len(cohort.widths))[:, None]
    return replace(
        cohort,
        survivors=_mixed(cohort.survivors, states) * kept,
        person_years=_mixed(cohort.person_years, states) * kept * rate**0.5,
    )
