"""Counting: steps that agree in origin, age and covariates become one cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.inputs.formula import collapse
from mslt.inputs.groups import with_groups
from mslt.inputs.states import States
from mslt.methods.panel.sample import StepSample
from mslt.methods.panel.steps import Step, age_classes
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
        The weight that each sampled unit gives to a cell and a destination.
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
    def totals(self) -> Floats:
        """The weight (S + K, cells) of each destination."""
        return self.entries.counts(len(self.states.names), len(self.origin))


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
    return StepCounts(
        pairs.states,
        pairs.step,
        covariates.iloc[rows].reset_index(drop=True),
        pairs.origin[rows],
        ages[rows],
        np.bincount(cell, survey.frequencies).astype(float),
        Observations(survey.resampling.unit, cell, pairs.destination, survey.weights),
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
    moves = np.array([np.bincount(group, each) for each in totals]).T
    expected = moves
    if probabilities is not None:
        expected = np.array(
            [np.bincount(group, each) for each in probabilities * totals.sum(axis=0)]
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
    return {
        "counts": frame.assign(count=_whole(moves.ravel())),
        "fitted": frame.assign(
            n=_whole(at_risk.repeat(len(names))),
            observed=(moves / at_risk).ravel(),
            fitted=(expected / at_risk).ravel(),
        ),
    }


def _whole(values: Floats | Ints) -> Floats | Ints:
    return values.astype(np.int64) if (values == np.round(values)).all() else values
