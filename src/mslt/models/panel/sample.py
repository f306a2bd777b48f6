"""The steps that enter a fit, with their covariates and their sample design."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats
from mslt.models.panel.pairs import Pairs
from mslt.models.panel.steps import DURATION
from mslt.models.sampling import Sampling, read_sampling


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


def read_sample(
    pairs: Pairs, names: Sequence[str], durations: Floats | None, **design: Any
) -> Sample:
    """Read the covariates `names` and the design, and leave out steps that lack either."""
    sheet = pairs.sheet
    sheet.require(*names, advice="Check the names in --formula and --by.")
    columns = {name: sheet.values(name)[pairs.rows] for name in names}
    frame = pd.DataFrame(columns, index=range(len(pairs.rows)))
    if durations is not None:
        frame[DURATION] = durations
    for name in names:
        if (missing := frame[name].isna().to_numpy()).any():
            pairs = pairs.without(missing, f"{name} missing")
            frame = frame[~missing].reset_index(drop=True)
    sampling = read_sampling(sheet, pairs.rows, pairs.people, frequency=pairs.frequency, **design)
    return Sample(pairs, frame, sampling).without(sampling.weights == 0, "weight or count 0")
