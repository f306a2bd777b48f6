"""Simulated life histories, as a panel or as spells."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.arrays import Floats, Ints
from mslt.core import simulation
from mslt.core.pieces import SAME_AGE
from mslt.core.simulation import Lives, SimulatedSpells
from mslt.errors import MsltError
from mslt.inputs.grid import Grid
from mslt.inputs.groups import with_groups
from mslt.notes import Note, distinct_notes
from mslt.phrases import count, number
from mslt.results import course
from mslt.results.blanks import failure_notes
from mslt.results.data import TableData
from mslt.results.evaluate import without_gaps
from mslt.results.splitting import parts, split_notes
from mslt.results.view import At, make_view

NEGATIVE = Note(
    "negative-rates",
    "Some intervals have a negative rate, which no life can follow. They are simulated from their "
    "probabilities, with one move at the middle; a negative probability counts as 0.",
)
UNEVEN_AX = Note(
    "uneven-ax",
    "ax differs between states. Moves fall at the ax of the state in which the interval began, so "
    "survivors and moves follow the table, and years by state differ slightly from it.",
)


class _Waves(NamedTuple):
    """The table's own grid, the age at which lives begin, and `View.until`."""

    grid: Grid
    first: float
    until: float | None


def simulate(
    data: TableData,
    people: int,
    form: str,
    at: At,
    until: float | None,
    every: float | None,
    seed: int | None,
) -> pd.DataFrame:
    """Return the histories of `people` from each group's point estimate."""
    people = options.whole("--simulate", people, 1)
    if every is not None and form != "panel":
        raise MsltError("--simulate-every spaces the waves of a panel. Leave it out for spells.")
    every = None if every is None else options.positive("--simulate-every", every)
    seed = options.seed(data.seed if seed is None else seed)
    limits.check("table cells", 10 * people * len(data.groups))
    _plan(data, int(data.blocks[0].groups[0]), people, at, until)
    data = without_gaps(data, at, until)
    groups = np.setdiff1d(np.arange(len(data.groups)), list(data.blanks))
    plans = [_plan(data, group, people, at, until) for group in groups.tolist()]
    cohorts = [lives for _, lives, _ in plans]
    limits.check("table cells", int(5 * people * sum(lives.spells_each for lives in cohorts)))
    spells = simulation.simulate(cohorts, seed, data.jobs, seen=form == "panel")

    names = [*data.living, *data.absorbing]

    def labels(codes: Ints) -> pd.Categorical:
        return pd.Categorical.from_codes(codes, names, validate=False)

    if form == "spells":
        columns = {"id": spells.person, "age_start": spells.start, "age_end": spells.end}
        columns |= {"from": labels(spells.origin), "to": labels(spells.destination)}
    else:
        person, age, state = _panel(spells, [plan[:2] for plan in plans], every, len(data.living))
        columns = {"id": person, "age": age, "state": labels(state)}
    frame = pd.DataFrame(columns, copy=False)
    if not data.groups.columns.empty:
        frame = with_groups(data.groups.iloc[(columns["id"] - 1) // people], frame)
        frame.insert(0, "id", frame.pop("id"))
    notes = [
        Note(
            "simulated",
            f"Simulated {count(people, 'life', 'lives')}{' in each group' * (len(plans) > 1)} from "
            f"the table's point estimate. Repeat them with --simulate-seed {seed}.",
        ),
        Note(
            "simulated",
            "A death is seen at the next wave." if form == "panel" else "A blank `to` is censored.",
        ),
        *(note for *_, found in plans for note in found),
        *failure_notes(data.groups, data.blanks),
    ]
    frame.attrs["notes"] = distinct_notes(notes)
    return frame


def _plan(
    data: TableData, group: int, people: int, at: At, until: float | None
) -> tuple[_Waves, Lives, list[Note]]:
    block, place = data.locate(group)
    view, cohort = make_view(data, block.grid, at, until, None), block.source.estimate(place)
    if len(view.at) + len(view.between) > 1:
        raise MsltError("Simulated lives begin at one age. Give one age to --at.")
    if (view.between > view.end - SAME_AGE).any():
        raise MsltError(f"Lives that begin at {number(view.end)} end at once. Lower --at.")
    said, grid = split_notes(cohort, view), view.grid
    ((cohort, view),) = parts(cohort, view, together=True)
    cohort = course.in_steps(cohort) if view.has_formal_rates else cohort
    chain = course.chain_of(cohort, view.until, "--simulate")
    start = cohort.chain_starts(view.at)[0]
    if start is None:
        raise MsltError("--simulate needs a starting mix. Give one with --radix, as in healthy=1.")
    if np.isnan(start).any():
        raise MsltError(f"Nobody in the table is alive at {number(view.ages[0])}. Lower --at.")
    notes = (course.FROM_PROBABILITIES,) if view.has_formal_rates else course.caveats(chain)
    if any(note.code == course.TOO_FAST.code for note in notes):
        raise MsltError(
            "Some rates exceed 1 / ax, so no individual lives follow the linear method there. "
            "Use --method exponential to simulate."
        )
    start, first = start.ravel(), int(view.at[0])
    ids = range(group * people + 1, (group + 1) * people + 1)
    rules = simulation.rules_of(chain, len(data.living), float(block.grid.ages[0]))
    lives = Lives(rules, start, first, ids, simulation.expected_spells(chain, start, first))
    in_lives = {note.code: note for note in (NEGATIVE, UNEVEN_AX)}
    waves = _Waves(grid, float(view.ages[0]), view.until)
    return waves, lives, [*said, *(in_lives.get(note.code, note) for note in notes)]


def _panel(
    spells: SimulatedSpells, cohorts: list[tuple[_Waves, Lives]], every: float | None, living: int
) -> list[Any]:
    """Return the person, age and state of each row."""
    found, rows = [], 0
    for plan, lives in cohorts:
        span = slice(*np.searchsorted(spells.person, [lives.people.start, lives.people.stop]))
        own = spells.rows(span)
        times, gap = _first_waves(plan, every)
        rows += int(min(float((own.end - own.start).sum()) / gap, 1e18))
        limits.check("table cells", 3 * rows)
        end = float(lives.rules.bounds[-1])
        if plan.grid.close != "stop" and plan.until is None:
            end = max(float(own.seen.max()), times[-1]) + gap
        further = np.arange(1, int((end - times[-1]) / gap + 1e-6) + 1)
        waves = np.append(times[times <= end + 1e-6], times[-1] + gap * further)
        person, wave, state = simulation.waves_seen(own, waves, living)
        waves = np.round(waves, 9)
        found.append(
            (person, (waves if (waves % 1).any() else waves.astype(np.int64))[wave], state)
        )
    return [np.concatenate(column) for column in zip(*found, strict=True)]


def _first_waves(plan: _Waves, every: float | None) -> tuple[Floats, float]:
    """Return the ages of the first waves, and the years between those that follow."""
    grid = plan.grid
    if every is not None:
        return np.array([plan.first]), every
    gap = float(grid.widths[grid.reported[-1] :].sum())
    if grid.shown is not None and grid.close == "open" and len(grid.shown) > 1:
        gap = float(np.diff(grid.ages[grid.shown[-2:]])[0])
    ages = grid.ages[grid.reported]
    if plan.first > ages[-1] + SAME_AGE:
        ages = ages[-1:] + gap * np.ceil((plan.first - ages[-1]) / gap)
    return np.append(plan.first, ages[ages > plan.first + SAME_AGE]), gap
