"""Comparing a table's survival with an ordinary life table, and scaling mortality to match."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.core import recursion
from mslt.core.calibration import Runs
from mslt.core.cohorts import Cohort
from mslt.errors import MsltError
from mslt.inputs.grid import Grid
from mslt.inputs.groups import with_groups
from mslt.phrases import fold, listing, number, pairs
from mslt.results.course import chain_of, unmixed
from mslt.results.data import Block, TableData
from mslt.results.evaluate import refuse_gaps
from mslt.results.scenarios import ChangedSource, check_changed, parts_of, scalable


@dataclass(frozen=True)
class _Reference:
    """An ordinary life table. Within its intervals the force of mortality is taken as constant."""

    ages: Floats
    widths: Floats
    qx: Floats
    mx: Floats
    ax: Floats

    def interval(self, ages: Floats) -> Ints:
        return np.searchsorted(self.ages, ages + 1e-6) - 1

    def survival(self, ages: Floats) -> Floats:
        row = self.interval(ages)
        into = (ages - self.ages[row]).clip(min=0.0)
        within = np.where(
            np.isinf(self.widths[row]),
            np.exp(-self.mx[row] * into),
            (1 - self.qx[row]) ** (into / self.widths[row]),
        )
        return np.append(1.0, np.cumprod(1 - self.qx))[row] * within

    def expectancy(self, ages: Floats) -> Floats:
        """Return the years ahead at some ages; NaN if the table stops while people are alive."""
        alive, row = np.append(1.0, np.cumprod(1 - self.qx)), self.interval(ages)
        if alive[-1] > 0:
            return np.full(len(ages), np.nan)
        widths = np.where(np.isinf(self.widths), 0.0, self.widths)
        lived = widths * alive[1:] - self.ax * np.diff(alive)
        later = np.append(recursion.remaining(lived, 0)[1:], 0.0)[row]
        # Those still to die in the interval live the same share of what is left of it.
        now, left = self.survival(ages), 1 - (ages - self.ages[row]) / self.widths[row]
        rest = left * (widths[row] * alive[row + 1] + self.ax[row] * (now - alive[row + 1]))
        return recursion.ratio(rest + later, now)


@dataclass(frozen=True)
class _Calibrated(ChangedSource):
    """`targets` (groups, 1, R) are what `runs.mortality` must give; `ages` (R,) start the runs."""

    runs: Runs
    targets: Floats
    ages: Floats

    def factors(self, cohort: Cohort, groups: slice, is_estimate: bool = False) -> Floats:
        factors, empty, unmet = self.runs.solve(cohort, self.targets[groups])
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


def calibrate(data: TableData, life: pd.DataFrame, by: list[str], name: str) -> TableData:
    """Return the table with the survival of `life`, a frame as `read_mortality` gives it.

    `by` are the group columns that `life` has too. The comparison is the detail "calibration".
    """
    if not data.absorbing:
        raise MsltError("--calibrate scales mortality, and this table has no absorbing state.")
    data, references = scalable(data), _references(data, life, by, name)
    blocks, frames, notes = [], [], []
    for block in data.blocks:
        cohort = block.source.estimate(slice(0, 1))
        chain_of(unmixed(cohort), None, "--calibrate")
        if cohort.population(None) is None:
            raise MsltError("--calibrate matches the population's survival, so it needs --radix.")
        refuse_gaps(replace(data, blocks=(block,)), None, None)
        source = _source(data, block, [references[group] for group in block.groups], name)
        frames += [_compared(source, block, part, references) for part in parts_of(block)]
        blocks.append(replace(block, source=source))
        notes += check_changed(blocks[-1], "--calibrate")

    compared = pd.concat(frames).sort_index(kind="stable")
    matched = f", matched on {listing(by)}" if by else ""
    notes.insert(
        0,
        f"Calibrated to {name}{matched}: in each age interval, every rate into "
        f"{listing(data.absorbing)} is multiplied by one factor (from "
        f"{compared['factor'].min():.3g} to {compared['factor'].max():.3g}), so that the "
        "population survives as in that life table. Ratios between states are kept. "
        "--measure calibration compares the two.",
    )
    if any(block.grid.close == "open" for block in blocks):
        notes.append("The last factor gives the life table's life expectancy at its age.")
    if data.draws:
        notes.append(
            "Each draw is calibrated too, so intervals take the life table's mortality as known. "
            "A draw with no deaths in some interval is left as it is there."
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


def _references(data: TableData, life: pd.DataFrame, by: list[str], name: str) -> list[_Reference]:
    parts = life.groupby(by, observed=True) if by else [((), life)]
    found = {
        tuple(map(fold, key)): _Reference(*part[["age", "width", "qx", "mx", "ax"]].to_numpy().T)
        for key, part in parts
    }
    references = []
    for group in range(len(data.groups)):
        values = {column: data.groups[column].iloc[group] for column in by}
        if tuple(map(fold, values.values())) not in found:
            raise MsltError(
                f"{name} has no life table for {pairs(values)}. It has: "
                f"{listing('/'.join(key) for key in found)}. Use the same labels in both files."
            )
        references.append(found[tuple(map(fold, values.values()))])
    return references


def _source(data: TableData, block: Block, references: list[_Reference], name: str) -> _Calibrated:
    grid = block.grid
    steps, is_open = len(grid.ages), grid.close == "open"
    # Where everyone dies in the last step there is nothing to scale in it.
    end = steps - (grid.close == "die")
    exact = np.append(grid.ages, grid.end)
    for reference in references:
        _check_cover(reference, grid, float(exact[end]), name)
    shown = grid.reported[grid.reported < end]
    if not len(shown):
        raise MsltError("--calibrate has nothing to scale: everyone dies in the only interval.")
    rows = np.array([reference.interval(grid.ages[shown]) for reference in references])
    bounds = np.append(shown[(np.diff(rows, prepend=-1) > 0).all(axis=0)], end)
    ages = grid.ages[bounds[:-1]]
    targets = np.empty((len(references), 1, len(ages)))
    for target, reference in zip(targets[:, 0], references, strict=True):
        alive = reference.survival(np.append(ages, ages[-1] if is_open else exact[end]))
        if alive[-1] == 0:
            raise MsltError(f"Nobody in {name} lives as long as the table runs. End it earlier.")
        target[:] = np.log(alive[:-1] / alive[1:])
        if is_open:
            target[-1] = 1 / reference.expectancy(ages[-1:])[0]
    runs = Runs(bounds, is_open, steps, len(data.living), len(data.absorbing))
    return _Calibrated(block.source, runs, targets, ages)


def _check_cover(reference: _Reference, grid: Grid, end: float, name: str) -> None:
    last = reference.ages[-1] + reference.widths[-1]
    if reference.ages[0] > grid.ages[0] + 1e-6 or last < end - 1e-6:
        raise MsltError(
            f"{name} covers ages {number(reference.ages[0])} to {number(last)}, but the table runs "
            f"from {number(grid.ages[0])} to {number(end)}. Give a life table that covers it, with "
            "an open last interval if the table has one."
        )


def _compared(
    source: _Calibrated, block: Block, groups: slice, references: list[_Reference]
) -> pd.DataFrame:
    """Return the table before scaling beside its reference, indexed by group."""
    cohort, firsts, ages = source.source.estimate(groups), source.runs.bounds[:-1], source.ages
    people = cohort.population(None)
    assert people is not None
    own = [references[group] for group in block.groups[groups]]
    survival = np.array([each.survival(ages) for each in own])
    columns = {
        "age": ages.astype(np.int64) if (ages % 1 == 0).all() else ages,
        "survival": people.survivors[:, 0, firsts].sum(axis=(-2, -1)),
        "reference_survival": survival / survival[:, :1],
        "expectancy": people.expectancies[:, 0, firsts].sum(axis=(-2, -1)),
        "reference_expectancy": np.array([each.expectancy(ages) for each in own]),
        "factor": source.factors(cohort, groups, is_estimate=True)[:, 0],
    }
    flat = {name: np.broadcast_to(v, survival.shape).ravel() for name, v in columns.items()}
    return pd.DataFrame(flat, index=np.repeat(block.groups[groups], len(ages)))
