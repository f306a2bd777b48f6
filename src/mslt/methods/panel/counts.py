"""Counting: steps that agree in origin, age and covariates become one cell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.core.recursion import ratio
from mslt.core.survival import hazard
from mslt.grouping import collapse
from mslt.inputs.groups import with_groups
from mslt.inputs.records import ALIVE
from mslt.inputs.states import States
from mslt.inputs.survey import Survey
from mslt.inputs.visits import USUAL_ALIVE
from mslt.methods.panel.sample import StepSample
from mslt.methods.panel.steps import Step, age_classes
from mslt.results.agreement import Mortality, Prevalence, observed_expected
from mslt.stats.logit_errors import Observations


@dataclass(frozen=True)
class StepCounts:
    """All that a fit needs to know of the data.

    Attributes
    ----------
    covariates
        One row for each cell, with `duration` where it is a term. Cells are sorted by origin.
    origin, age, sizes : (cells,)
        `sizes` are numbers of steps, without sampling weights.
    entries
        The weight that each sampled unit gives to a cell and a destination. The one past the last
        state is "alive, state unknown".
    times : (entries,), optional
        The number of rows behind each entry, if not one.
    """

    states: States
    step: Step
    covariates: pd.DataFrame
    origin: Ints
    age: Floats
    sizes: Floats
    entries: Observations
    times: Floats | None

    @cached_property
    def _every(self) -> Floats:
        return self.entries.counts(len(self.states.names) + 1, len(self.origin))

    @property
    def totals(self) -> Floats:
        """The weight (S + K, cells) of each destination."""
        return self._every[:-1]

    @property
    def survivors(self) -> Floats:
        """The weight (cells,) of those who are alive in an unknown state."""
        return self._every[-1]


def count_pairs(sample: StepSample, first_age: float | None = None) -> StepCounts:
    """Collapse steps. With `first_age`, ages are first put in classes that run from it."""
    pairs, covariates, survey, ages = (
        sample.pairs,
        sample.covariates,
        sample.survey,
        sample.pairs.age,
    )
    if first_age is not None:
        width = pairs.step.class_width
        ages = np.round(first_age + age_classes(ages, first_age, width) * width, 9)
    cell, rows = collapse([pairs.origin, ages, *(covariates[n] for n in covariates.columns)])
    destination = np.where(pairs.destination == ALIVE, len(pairs.states.names), pairs.destination)
    return StepCounts(
        pairs.states,
        pairs.step,
        covariates.iloc[rows].reset_index(drop=True),
        pairs.origin[rows],
        ages[rows],
        np.bincount(cell, survey.frequencies).astype(float),
        Observations(survey.resampling.unit, cell, destination, survey.weights),
        pairs.times,
    )


def by_age(
    counts: StepCounts,
    first: float,
    width: float,
    probabilities: Floats | None,
    groups: Sequence[str] = (),
) -> dict[str, pd.DataFrame]:
    """Return "counts" of moves, and their observed and "fitted" probabilities, by age class.

    `probabilities` (S + K, cells) are a model's; without one, the observed shares are the fit.
    """
    classes, totals = age_classes(counts.age, first, width), counts.totals
    group, rows = collapse([*(counts.covariates[n] for n in groups), classes, counts.origin])
    moves = np.array([np.bincount(group, each) for each in totals], dtype=float).T
    vague, size = np.bincount(group, counts.survivors).astype(float), len(counts.states.living)
    counted = moves
    moves = moves + survivor_shares(moves, counts.origin[rows], size) * vague[:, None]
    expected = moves
    if probabilities is not None:
        expected = np.array(
            [
                np.bincount(group, each)
                for each in probabilities * (totals.sum(axis=0) + counts.survivors)
            ]
        ).T
    at_risk, names = moves.sum(axis=1, keepdims=True), np.array(counts.states.names, dtype=object)
    frame = pd.DataFrame(
        {
            "age": _whole(np.round(first + classes[rows] * width, 9)).repeat(len(names)),
            "from": names[counts.origin[rows]].repeat(len(names)),
            "to": np.tile(names, len(rows)),
        }
    )
    labels = counts.covariates[list(groups)].iloc[rows.repeat(len(names))]
    frame = with_groups(labels.astype(dict.fromkeys(labels.select_dtypes("category"), str)), frame)
    listed = frame.assign(count=counted.ravel())
    if vague.any():
        unknown = frame[len(names) - 1 :: len(names)].assign(to=USUAL_ALIVE, count=vague)
        listed = pd.concat([listed, unknown]).sort_index(kind="stable").reset_index(drop=True)
    return {
        "counts": listed.assign(count=_whole(listed["count"].to_numpy())),
        "fitted": frame.assign(
            n=_whole((counted.sum(axis=1) + vague).repeat(len(names))),
            observed=(moves / at_risk).ravel(),
            fitted=(expected / at_risk).ravel(),
        ),
    }


def agreement(fitted: pd.DataFrame, states: States, step: Step) -> pd.DataFrame:
    """Add up the "fitted" moves into the states in which steps end, and into survival."""
    amounts = fitted[["observed", "fitted"]].mul(fitted["n"], axis=0)
    sums = amounts.groupby([fitted["age"], fitted["to"]]).sum().unstack()
    ages, everyone = sums.index.to_numpy(dtype=float), sums["observed"].sum(axis=1).to_numpy()
    alive = [sums[name][list(states.living)].to_numpy() for name in ("observed", "fitted")]
    survivors = [each.sum(axis=1) for each in alive]
    observed, expected = (ratio(each, each.sum(axis=1, keepdims=True)) for each in alive)
    prevalence = Prevalence(ages + step.years, survivors[0], observed, expected)
    if not states.absorbing:
        return observed_expected(states.living, prevalence, None)
    # Ages may be in groups, or all even, and the classes between them are then no gaps.
    width = np.diff(ages).min() if len(ages) > 1 else step.years
    place = np.round((ages - ages[0]) / width).astype(np.int64)
    hazards = [hazard(1 - each / everyone, step.years / width) for each in survivors]
    by_class = [np.bincount(place, each).astype(float) for each in (everyone, *hazards)]
    edges = ages[0] + width * np.arange(place[-1] + 2)
    return observed_expected(states.living, prevalence, Mortality(edges, *by_class))


def survivor_shares(moves: Floats, origin: Ints, living: int) -> Floats:
    """Return the shares (cells, S + K) of each cell's survivors, or else of its origin's."""
    alive = moves * (np.arange(moves.shape[1]) < living)
    pooled = np.zeros((living, moves.shape[1]))
    np.add.at(pooled, origin, alive)
    alive = np.where(alive.any(axis=1, keepdims=True), alive, pooled[origin])
    return alive / np.maximum(alive.sum(axis=1, keepdims=True), 1e-300)


def completed(counts: StepCounts, survey: Survey) -> tuple[StepCounts, Survey]:
    """Share each survivor of unknown state among the states that the cell's others reach.

    Those others' entries gain their effect on the shares, so that errors allow for it.
    """
    if not counts.survivors.any():
        return counts, survey
    entries, size = counts.entries, len(counts.states.living)
    shares = survivor_shares(counts.totals.T, counts.origin, size)
    known = counts.totals[:size].sum(axis=0)
    extra = np.divide(counts.survivors, known, out=np.zeros(len(known)), where=known > 0)[
        entries.cell
    ]
    is_vague, is_living = entries.outcome == len(counts.states.names), entries.outcome < size
    entry, state = np.nonzero(
        (is_vague | is_living & (extra > 0))[:, None] & (shares > 0)[entries.cell]
    )
    amounts = np.where(is_vague, 1.0, -extra)[entry] * shares[entries.cell[entry], state]
    own = np.flatnonzero(~is_vague)
    places, scales = np.append(own, entry), np.append((1 + extra * is_living)[own], amounts)
    outcome = np.append(entries.outcome[own], state)
    shared = Observations(
        entries.unit[places], entries.cell[places], outcome, entries.weight[places] * scales
    )
    return replace(counts, entries=shared, times=None), replace(
        survey.take(places), weights=shared.weight
    )


def _whole(values: Floats | Ints) -> Floats | Ints:
    return values.astype(np.int64) if (values == np.round(values)).all() else values
