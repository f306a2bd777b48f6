"""The steps that enter a fit, with their covariates and their sample design."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.io.sheet import Sheet
from mslt.models.panel.elapsed import read_cap, read_durations
from mslt.models.panel.pairs import Columns, Pairs, read_waves
from mslt.models.panel.ready_pairs import are_paired, read_paired
from mslt.models.panel.steps import DURATION
from mslt.models.panel.terms import Terms
from mslt.models.sampling import Sampling, read_sampling

NO_WEIGHT, MISSING = "weight or count 0", "{} missing"


@dataclass(frozen=True)
class Plan:
    """How a file becomes steps. `design` holds the keywords of `read_sampling`."""

    columns: Columns
    terms: Terms
    absorbing: options.Names
    step: float | None
    tolerance: float | None
    max_duration: float | None
    first_spell: str | None
    design: Mapping[str, Any]


@dataclass(frozen=True)
class Sample:
    """Steps, and for each a row of `covariates` and of `sampling`."""

    pairs: Pairs
    covariates: pd.DataFrame
    sampling: Sampling

    def without(self, steps: Bools, reason: str) -> "Sample":
        if not steps.any():
            return self
        covariates = self.covariates[~steps].reset_index(drop=True)
        return Sample(self.pairs.without(steps, reason), covariates, self.sampling.take(~steps))

    @cached_property
    def is_first(self) -> Bools:
        """Mark each person's first step; every step, where people are not known."""
        people, rows = self.pairs.people, self.pairs.rows
        return np.diff(rows if people is None else people.codes[rows], prepend=-1) != 0

    @property
    def people(self) -> Floats:
        """The number of people that each step stands for: a fraction, if they take several."""
        person = np.cumsum(self.is_first) - 1
        return self.sampling.frequencies / np.bincount(person)[person]

    def first_steps(self, one_each: bool) -> tuple[Ints, Floats]:
        """Return people's first steps and their weights. Without `one_each`, some may merge."""
        return np.flatnonzero(self.is_first), self.sampling.weights[self.is_first]

    def count_people(self) -> float | None:
        is_known = self.pairs.people is not None
        return self.sampling.frequencies[self.is_first].sum() if is_known else None


def read_pairs(
    sheet: Sheet,
    columns: Columns,
    absorbing: options.Names,
    step: float | None,
    tolerance: float | None,
) -> Pairs:
    """Read a long or wide panel, ready-made pairs or their counts."""
    reader = read_paired if are_paired(sheet, columns) else read_waves
    return reader(sheet, columns, absorbing, step, tolerance)


def read_sample(sheet: Sheet, plan: Plan) -> Sample:
    """Read the steps, their covariates and the design, and leave out steps that lack either."""
    pairs = read_pairs(sheet, plan.columns, plan.absorbing, plan.step, plan.tolerance)
    pairs, frame = read_covariates(pairs, plan)
    sampling = read_sampling(
        pairs.sheet, pairs.rows, pairs.people, frequency=pairs.frequency, **plan.design
    )
    return Sample(pairs, frame, sampling).without(sampling.weights == 0, NO_WEIGHT)


def require_covariates(sheet: Sheet, terms: Terms) -> None:
    sheet.require(*terms.covariates, advice="Check the names in --formula and --by.")


def read_covariates(pairs: Pairs, plan: Plan) -> tuple[Pairs, pd.DataFrame]:
    """Return the steps that have every covariate, and those, with any duration."""
    sheet, names = pairs.sheet, plan.terms.covariates
    require_covariates(sheet, plan.terms)
    columns = {name: sheet.covariate(name)[pairs.rows] for name in names}
    frame = pd.DataFrame(columns, index=range(len(pairs.rows)))
    if plan.terms.has_duration:
        cap = read_cap(plan.max_duration, pairs.step.years)
        frame[DURATION] = read_durations(pairs, cap, plan.first_spell)
    for name in names:
        if (missing := frame[name].isna().to_numpy()).any():
            pairs = pairs.without(missing, MISSING.format(name))
            frame = frame[~missing].reset_index(drop=True)
    return pairs, frame
