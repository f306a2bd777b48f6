"""Comparing a table's survival with an ordinary life table, and scaling mortality to match."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.core.calibration import NO_DEATHS, Runs
from mslt.core.cohorts import Cohort
from mslt.core.survival import hazard
from mslt.errors import MsltError
from mslt.inputs.groups import with_groups
from mslt.inputs.mortality import LifeTables
from mslt.notes import Note, warn
from mslt.phrases import listing, number
from mslt.results.course import chain_of, has_rates, unmixed
from mslt.results.data import Block, TableData
from mslt.results.evaluate import without_gaps
from mslt.results.nudging import in_small_steps
from mslt.results.scenarios import ChangedSource, check_changed, parts_of, scalable

# Survivors who miss the life table's by this share of the first age's are worth a warning.
FAR_FROM_SURVIVORS = 0.02
IN_STEPS = Note(
    "scaled-in-steps",
    "Probabilities are scaled through the competing rates behind them, taken to keep their "
    "proportions within a step. The timing of moves is unchanged.",
)


@dataclass(frozen=True)
class _Calibrated(ChangedSource):
    """`targets` (groups, 1, R) are what `runs.mortality` must give, with the years `later`.

    `ages` (R,) start the runs.
    """

    runs: Runs
    targets: Floats
    ages: Floats
    later: Floats | None

    def factors(self, cohort: Cohort, groups: slice, is_estimate: bool = False) -> Floats:
        later = None if self.later is None else self.later[groups]
        factors, empty, unmet = self.runs.solve(cohort, self.targets[groups], later)
        for *_, run in np.argwhere(empty & (self.targets[groups] > 0) & is_estimate):
            raise MsltError(
                f"--calibrate: the table has no deaths from age {number(self.ages[run])} to scale. "
                "Pool ages so that each interval has some, or fit a model."
            )
        if unmet.any():
            age = self.ages[unmet.reshape(-1, len(self.ages)).any(axis=0).argmax()]
            remedy = (
                ". Check that the file is for the same ages, or pool ages with few deaths."
                if is_estimate
                else ", in one of the draws. Pool ages with few deaths, or fit a model."
            )
            raise MsltError(
                f"--calibrate: no scaling of the table's deaths from age {number(age)} gives the "
                f"life table's{remedy}"
            )
        return factors

    def change(self, cohort: Cohort, groups: slice) -> Cohort:
        return self.runs.scaled(cohort, self.factors(cohort, groups))


def calibrate(data: TableData, life: LifeTables) -> TableData:
    """Return the table with the mortality of `life`. The comparison is the detail "calibration"."""
    if not data.absorbing:
        raise MsltError("--calibrate scales mortality, and this table has no absorbing state.")
    data = in_small_steps(data, "--calibrate makes each age's rates depend on those before")
    data, cells = without_gaps(scalable(data), None, None), life.require(data.groups)
    name, by = life.name, list(life.cells.columns)
    blocks, frames, notes = [], [], []
    for block in data.blocks:
        cohort = block.source.estimate(slice(0, 1))
        chain_of(unmixed(cohort), None, "--calibrate")
        if cohort.population(None) is None:
            raise MsltError("--calibrate matches the population's survival, so it needs --radix.")
        source = _source(data, block, life, cells[block.groups])
        frames += [_compared(source, block, part, life, cells) for part in parts_of(block)]
        blocks.append(replace(block, source=source))
        check_changed(blocks[-1], "--calibrate")
        notes += [] if has_rates(cohort) else [IN_STEPS]
        notes += _missed_survivors(source, block, life, cells)

    compared = pd.concat(frames).sort_index(kind="stable")
    matched = f", matched on {listing(by)}" if by else ""
    notes.insert(
        0,
        Note(
            "calibration",
            f"Calibrated to {name}{matched}: in each age interval, every rate into "
            f"{listing(data.absorbing)} is multiplied by one factor (from "
            f"{compared['factor'].min():.3g} to {compared['factor'].max():.3g}), so that the "
            "population has the mortality of that life table. Ratios between states are kept. "
            "--measure calibration compares the two.",
        ),
    )
    if any(life.tables[cell].has_ax for cell in cells):
        notes.append(
            Note(
                "calibration",
                f"{name} says how long the dying live, so the factors give its life expectancy at "
                "each age, and its survivors as nearly as the table's intervals allow.",
            )
        )
    elif any(block.grid.close == "open" for block in blocks):
        notes.append(
            Note(
                "calibration", "The last factor gives the life table's life expectancy at its age."
            )
        )
    if data.draws and not data.has_random_draws:
        notes.append(Note("calibration", "Intervals take the life table's mortality as known."))
    elif data.draws:
        notes.append(
            Note(
                "calibration",
                "Each draw is calibrated too, so intervals take the life table's mortality as "
                "known. A draw with no deaths in some interval is left as it is there.",
            )
        )
    return replace(
        data,
        blocks=tuple(blocks),
        notes=(*data.notes, *dict.fromkeys(notes)),
        details={
            **data.details,
            "calibration": with_groups(data.groups.iloc[compared.index], compared),
        },
    )


def _source(data: TableData, block: Block, life: LifeTables, cells: Ints) -> _Calibrated:
    grid, references = block.grid, [life.tables[cell] for cell in cells]
    steps, is_open = len(grid.ages), grid.close == "open"
    # Where everyone dies in the last step there is nothing to scale in it.
    end = steps - (grid.close == "die")
    life.check_cover(cells, grid.ages[0], np.append(grid.ages, grid.end)[end])
    shown = grid.reported[grid.reported < end]
    if not len(shown):
        raise MsltError("--calibrate has nothing to scale: everyone dies in the only interval.")
    runs = Runs(np.append(shown, end), is_open, steps, len(data.living), len(data.absorbing))
    rows = np.array([reference.interval(grid.ages[shown]) for reference in references])
    begins = np.asarray((np.diff(rows, prepend=-1) > 0).all(axis=0))
    has_ax = any(reference.has_ax for reference in references)
    if has_ax:
        # Each step has its own factor, unless some in its interval have no deaths to scale.
        deaths = np.concatenate([runs.mortality(block.source.estimate(g)) for g in parts_of(block)])
        interval = np.cumsum(begins) - 1
        begins |= (
            np.bincount(interval, (np.abs(deaths) < NO_DEATHS).any(axis=(0, 1)))[interval] == 0
        )
    runs = replace(runs, bounds=np.append(shown[begins], end))

    edges = grid.edges[runs.bounds]
    targets, later = np.empty((2, len(references), 1, len(edges) - 1))
    for target, after, reference in zip(targets[:, 0], later[:, 0], references, strict=True):
        target[:] = reference.between(edges)[0]
        if (target[: len(target) - is_open] >= hazard(np.ones(1), 1.0) * (1 - 1e-6)).any():
            raise MsltError(
                f"Nobody in {life.name} lives as long as the table runs. End it earlier."
            )
        if has_ax:
            target[:], after[:] = reference.years_lost(edges, grid.close != "stop")
        if is_open:
            target[-1] = 1 / reference.ahead(edges[-2:-1])[0]
    return _Calibrated(
        block.source,
        replace(runs, lengths=np.diff(edges)),
        targets,
        edges[:-1],
        later if has_ax else None,
    )


def _missed_survivors(
    source: _Calibrated, block: Block, life: LifeTables, cells: Ints
) -> list[Note]:
    """Warn where keeping a life table's years leaves the survivors far from its own."""
    worst = 0.0
    for groups in parts_of(block) if source.later is not None else ():
        people = source.estimate(groups).population(None)
        assert people is not None
        alive = people.survivors[:, 0, source.runs.bounds[:-1]].sum(axis=(-2, -1))
        wanted = _survival(life, cells[block.groups[groups]], source.ages)
        worst = max(worst, float(np.abs(alive - wanted).max()))
    if worst < FAR_FROM_SURVIVORS:
        return []
    text = (
        f"The table has the life expectancy of {life.name}, but its survivors differ by up to "
        f"{worst:.1%} of the cohort, since deaths fall elsewhere within its intervals. For both, "
        "use narrower intervals and the default timing."
    )
    return [warn("calibrated-survivors", text)]


def _survival(life: LifeTables, cells: Ints, ages: Floats) -> Floats:
    falls = [life.tables[cell].between(np.append(ages, np.inf))[0] for cell in cells]
    return np.exp(-np.cumsum(np.pad(np.array(falls)[:, :-1], ((0, 0), (1, 0))), axis=1))


def _compared(
    source: _Calibrated, block: Block, groups: slice, life: LifeTables, cells: Ints
) -> pd.DataFrame:
    """Return the table before scaling beside its reference, indexed by group."""
    cohort, firsts, ages = source.source.estimate(groups), source.runs.bounds[:-1], source.ages
    people = cohort.population(None)
    assert people is not None
    own = cells[block.groups[groups]]
    survival = _survival(life, own, ages)
    ahead = np.array([life.tables[cell].ahead(ages) for cell in own])
    # A life table that stops while people are alive has no life expectancy.
    is_whole = life.column("qx")[[life.members[cell][-1] for cell in own]] == 1
    columns = {
        "age": ages.astype(np.int64) if (ages % 1 == 0).all() else ages,
        "survival": people.survivors[:, 0, firsts].sum(axis=(-2, -1)),
        "reference_survival": survival,
        "expectancy": people.expectancies[:, 0, firsts].sum(axis=(-2, -1)),
        "reference_expectancy": np.where(is_whole[:, None], ahead, np.nan),
        "factor": source.factors(cohort, groups, is_estimate=True)[:, 0],
    }
    flat = {name: np.broadcast_to(v, survival.shape).ravel() for name, v in columns.items()}
    return pd.DataFrame(flat, index=np.repeat(block.groups[groups], len(ages)))
