"""Simulated life histories, as a panel or as spells."""

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.core import parallel, simulation
from mslt.core.simulation import Lives, Spells
from mslt.errors import MsltError
from mslt.phrases import choose, count, number
from mslt.results import course
from mslt.results.data import TableData
from mslt.results.evaluate import refuse_gaps, with_groups
from mslt.results.view import At, View, make_view

FORMS = ("panel", "spells")
NEGATIVE = (
    "Warning: the table has negative rates or probabilities, which are simulated as 0. The "
    "histories therefore differ slightly from the table."
)
UNEVEN_AX = (
    "ax differs between states. Moves fall at the ax of the state in which the interval began, so "
    "survivors and moves follow the table, and years by state differ slightly from it."
)
# Keeps these streams apart from those of draws made with the same seed.
STREAM = 2**31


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
    people, form = options.whole("--simulate", people, 1), choose("--simulate-as", form, FORMS)
    if every is not None and form != "panel":
        raise MsltError("--simulate-every spaces the waves of a panel. Leave it out for spells.")
    every = None if every is None else options.positive("--simulate-every", every)
    seed = options.seed(data.seed if seed is None else seed)
    limits.check("table cells", 10 * people * len(data.groups))
    plans = [_plan(data, group, people, at, until, seed) for group in range(len(data.groups))]
    refuse_gaps(data, at, until)
    tasks = [task for _, own, _ in plans for task in own]
    limits.check("table cells", int(6 * sum(t.spells_each * len(t.people) for t in tasks)))
    done = iter(parallel.map_tasks(simulation.simulate, tasks, data.jobs, "Histories"))

    parts, rows = [], 0
    for view, own, _ in plans:
        for task in own:
            spells = next(done)
            if form == "spells":
                parts.append(_spell_columns(spells, view))
                continue
            waves = _waves(view, spells, float(task.rules.bounds[-1]), every, len(task.people))
            person, wave, state = simulation.waves_seen(spells, waves, len(data.living))
            limits.check("table cells", 3 * (rows := rows + len(wave)))
            ages = np.round(view.grid.ages[0] + waves, 9)
            ages = ages.astype(np.int64) if (ages % 1 == 0).all() else ages
            parts.append({"id": person, "age": ages[wave], "state": state})

    frame = _frame(data, parts, people)
    notes = [
        f"Simulated {count(people, 'life', 'lives')}{' in each group' * (len(plans) > 1)} from the "
        f"table's point estimate. Repeat them with --simulate-seed {seed}.",
        "A death is seen at the next wave." if form == "panel" else "A blank `to` is censored.",
        *(note for *_, found in plans for note in found),
    ]
    frame.attrs["notes"] = tuple(dict.fromkeys(notes))
    return frame


def _plan(
    data: TableData, group: int, people: int, at: At, until: float | None, seed: int
) -> tuple[View, list[Lives], list[str]]:
    block, place = data.locate(group)
    view, cohort = make_view(data, block.grid, at, until, None), block.source.estimate(place)
    chain = course.chain_of(cohort, view.until, "--simulate")
    if len(view.at) > 1:
        raise MsltError("Simulated lives begin at one age. Give one age to --at.")
    start = cohort.chain_starts(view.at)[0]
    if start is None:
        raise MsltError("--simulate needs a starting mix. Give one with --radix, as in healthy=1.")
    if np.isnan(start).any():
        raise MsltError(f"Nobody in the table is alive at {number(view.ages[0])}. Lower --at.")
    notes = course.caveats(chain)
    if course.TOO_FAST in notes:
        raise MsltError(
            "Some rates exceed 1 / ax, so no individual lives follow the linear method there. "
            "Use --method exponential to simulate."
        )
    start, first = start.ravel(), int(view.at[0])
    ids = range(group * people + 1, (group + 1) * people + 1)
    rules = simulation.rules_of(chain, len(data.living))
    spells_each = simulation.expected_spells(chain, start, first)
    tasks = simulation.plan(rules, start, first, ids, spells_each, (seed, STREAM))
    reworded = {course.NEGATIVE: NEGATIVE, course.UNEVEN_AX: UNEVEN_AX}
    return view, tasks, [reworded.get(note, note) for note in notes]


def _spell_columns(spells: Spells, view: View) -> dict[str, Floats | Ints]:
    first = view.grid.ages[0]
    return {
        "id": spells.person,
        "age_start": first + spells.start,
        "age_end": first + spells.end,
        "from": spells.origin,
        "to": spells.destination,
    }


def _waves(view: View, spells: Spells, end: float, every: float | None, people: int) -> Floats:
    """Return the times of the waves, in years since the table's first age."""
    grid = view.grid
    times = grid.ages[grid.reported[grid.reported >= view.at[0]]] - grid.ages[0]
    gap = float(grid.widths[grid.reported[-1] :].sum())
    if grid.shown is not None and grid.close == "open" and len(grid.shown) > 1:
        gap = float(np.diff(grid.ages[grid.shown[-2:]])[0])
    if every is not None:
        times, gap = times[:1], every
    if grid.close == "open" and view.until is None:
        end = float(spells.seen.max()) + max(gap, float(np.diff(times).max(initial=0.0)))
    further = max(0.0, (end - times[-1]) / gap + 1e-6)
    limits.check("table cells", int(min(further * people, 1e18)))
    times = np.append(times, times[-1] + gap * np.arange(1, int(further) + 1))
    return times[times <= end + 100 * AGE_TOLERANCE]


def _frame(data: TableData, parts: list[dict[str, Floats | Ints]], people: int) -> pd.DataFrame:
    names = [*data.living, *data.absorbing]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    states = {
        name: pd.Categorical.from_codes(columns[name], names)
        for name in columns.keys() & {"state", "from", "to"}
    }
    frame = pd.DataFrame({**columns, **states}, copy=False)
    if data.groups.columns.empty:
        return frame
    frame = with_groups(data.groups.iloc[(columns["id"] - 1) // people], frame)
    frame.insert(0, "id", frame.pop("id"))
    return frame
