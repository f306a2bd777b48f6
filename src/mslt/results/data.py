"""What every method hands over: labels, and sources that make the arrays a chunk at a time.

Draws are never all in memory. A source makes the tables of a few groups and draws on request,
and makes the same ones each time it is asked.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Floats, Ints
from mslt.core.cohorts import Cohort
from mslt.core.parallel import Place
from mslt.errors import GroupFailure
from mslt.inputs.grid import Grid
from mslt.inputs.groups import Failures, Input
from mslt.notes import Note, distinct_notes
from mslt.phrases import pairs
from mslt.results.coefficients import coefficients_at
from mslt.results.sampling import Sampling
from mslt.results.screening import Screening
from mslt.results.summaries import LINEAR, ErrorLinks, Interval

FORMAL_RATES = "formal-rates"
PRIOR_MIX = "prior-mix"


@dataclass(frozen=True)
class Gap:
    """A place where the data say nothing, and the error to give if a result depends on it.

    `group` counts within the block. `cell` means something to the source alone.
    """

    group: int
    cell: tuple[int, ...]
    message: str


class Source(ABC):
    """Makes the tables of one block. Cohorts have the leading axes (groups, draws).

    A source can be pickled, holds no individual records and never changes.
    """

    @property
    @abstractmethod
    def cells(self) -> int:
        """About how many numbers one table takes. It sets the size of a chunk."""

    @abstractmethod
    def estimate(self, groups: slice) -> Cohort:
        """Return the point estimate, with a draw axis of length 1."""

    def sample(self, groups: slice, draws: slice) -> Cohort:
        """Return some draws. For one source, draws are always cut into the same slices."""
        raise NotImplementedError

    def sample_expectancies(self, groups: slice, draws: slice) -> Cohort:
        """Return a `sample` that need answer nothing but `Cohort.expectancies`."""
        return self.sample(groups, draws)

    def gaps(self, groups: slice) -> Sequence[Gap]:
        """List the gaps that `estimate` has filled with a stand-in value."""
        return ()

    def probe(self, groups: slice, gaps: Sequence[Gap]) -> Cohort:
        """Return the estimate with other values in `gaps`: what changes depends on them."""
        raise NotImplementedError

    def moved(self, groups: slice, sampling: Sampling) -> Cohort | None:
        """Return the table with all that was estimated moved, before any change is made to it."""
        return sampling.moved(self.estimate(groups))

    @property
    def is_changed(self) -> bool:
        """Whether `moved` is other than the moved `estimate`."""
        return False


class Redrawn(Source):
    """The estimate and the gaps of an `inner` source. A subclass gives them other draws."""

    inner: Source

    @property
    def cells(self) -> int:
        return self.inner.cells

    def estimate(self, groups: slice) -> Cohort:
        return self.inner.estimate(groups)

    def gaps(self, groups: slice) -> Sequence[Gap]:
        return self.inner.gaps(groups)

    def probe(self, groups: slice, gaps: Sequence[Gap]) -> Cohort:
        return self.inner.probe(groups, gaps)


@dataclass(frozen=True)
class Block:
    """Groups that share an age grid, and so are computed together. `groups` are row positions."""

    groups: Ints
    grid: Grid
    source: Source


@dataclass(frozen=True)
class TableData:
    """Everything that a `LifeTable` knows.

    Attributes
    ----------
    method
        The command that made it and its variant, such as "rates, exponential". It is only shown.
    groups
        One row for each group or profile; no columns if there is only the one.
    links
        For "delta" only: how different groups' sources of error are correlated; None if they are
        independent.
    details
        Further frames by name, such as "coefficients" or "rows".
    traits
        What the program may ask about the method: the keys of the report's paragraphs,
        `FORMAL_RATES`, `PRIOR_MIX` where a given starting mix makes the population's rows rest on
        a prior, and "between-visits" where fitted probabilities span uneven intervals.
    coefficient_draws : (draws, coefficients), optional
        Where the intervals of the coefficients are percentiles, what they are percentiles of.
    people : (groups, S), optional
        The amounts given to `--radix`. Groups that were repeated later have no rows of their own.
    sampling
        Where the table is made from a sample. Whatever copies or drops groups must `take` its own.
    screening
        The counts behind each group, and the groups that are blank. It is copied with them too.
    place
        The cluster, if any, on which the table was made and is evaluated. It is never saved.
    order
        The labels that results show first: by group column, and under "state".
    seen_ages, covariates
        For a model: the youngest and oldest age in its data, and the names of its covariates.
    """

    method: str
    living: tuple[str, ...]
    absorbing: tuple[str, ...]
    groups: pd.DataFrame
    blocks: tuple[Block, ...]
    notes: tuple[Note, ...] = ()
    draws: int = 0
    interval: Interval = "percentile"
    level: float = 0.95
    seed: int | None = None
    jobs: int | None = None
    inputs: tuple[Input, ...] = ()
    details: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    links: ErrorLinks | None = None
    traits: tuple[str, ...] = ()
    coefficient_draws: Floats | None = None
    sampling: Sampling | None = None
    people: Floats | None = None
    screening: Screening | None = None
    place: Place = field(default_factory=Place)
    order: Mapping[str, Sequence[str]] = field(default_factory=dict)
    seen_ages: tuple[float, ...] = ()
    covariates: tuple[str, ...] = ()

    @property
    def has_formal_rates(self) -> bool:
        """Whether the rates are only a logarithm of the probabilities, and so may be negative."""
        return FORMAL_RATES in self.traits

    @property
    def is_nudged(self) -> bool:
        """Whether draws are `results/nudging`'s, which any change must treat one age at a time."""
        return self.sampling is not None and self.sampling.loadings is not None

    @property
    def has_random_draws(self) -> bool:
        return self.draws > 0 and self.interval not in LINEAR

    @property
    def blanks(self) -> Mapping[int, str]:
        return {} if self.screening is None else self.screening.blanks

    @property
    def keeps_going(self) -> bool:
        return self.screening is not None and self.screening.keep_going

    @property
    def has_reasons(self) -> bool:
        """Whether results have the column `reason`. That depends on the flags, not on the data."""
        return self.keeps_going or (self.screening is not None and self.screening.suppresses)

    @property
    def advice(self) -> str:
        """What to add to the error of one group."""
        return "" if self.screening is None else Failures(self.keeps_going).advice(self.groups)

    def sampling_of(self, groups: Sequence[int] | Ints) -> Sampling:
        """Return the sample behind some groups. Without one, limits are normal."""
        if self.sampling is None:
            return Sampling(np.full(len(groups), np.inf))
        return self.sampling.take(np.asarray(groups))

    def noted(self, *notes: Note) -> Self:
        return replace(self, notes=distinct_notes([*self.notes, *notes]))

    def details_at(self, level: float) -> Mapping[str, pd.DataFrame]:
        """Return the details, with the limits of any coefficients at another coverage."""
        return coefficients_at(
            self.details, self.coefficient_draws, self.level, options.level(level)
        )

    def locate(self, group: int) -> tuple[Block, slice]:
        """Return the block of a group, and its place there."""
        block = next((block for block in self.blocks if group in block.groups), None)
        if block is None:
            reason = self.blanks.get(group, "It has no usable rows.")
            whose = pairs(self.group_values(group))
            raise GroupFailure(f"There is no table for {whose}. Name another group. {reason}")
        place = int(np.flatnonzero(block.groups == group)[0])
        return block, slice(place, place + 1)

    def group_values(self, group: int) -> dict[str, object]:
        return {name: self.groups[name].iloc[group] for name in self.groups.columns}
