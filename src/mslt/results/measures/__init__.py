"""The measures that a table can report. Each module here registers its own with `@measure`.

A measure is a function `(cohort, view, **options) -> Answer`. It is written for arrays with the
leading axes (groups, draws), and so gets groups, intervals and contrasts for nothing.
"""

import inspect
import pkgutil
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mslt.arguments import refuse_others
from mslt.arrays import Bools, Floats
from mslt.core.cohorts import Cohort, MarkovCohort
from mslt.errors import MsltError
from mslt.notes import Note
from mslt.phrases import choose
from mslt.results.view import View


@dataclass(frozen=True)
class Answer:
    """Values (groups, draws, *axes), with a column name and labels for each further axis.

    NaN marks a value that is undefined; its row is left out and counted in a note. `keep`
    broadcasts against the axes and marks the rows that exist at all. Neither the labels nor
    `keep` may depend on the values.
    """

    axes: Mapping[str, Any]
    values: Floats
    keep: Bools | None = None
    notes: tuple[Note, ...] = ()

    def flat(self) -> Floats:
        """Return the values as (groups, draws, rows)."""
        values = self.values.reshape(*self.values.shape[:2], -1)
        if self.keep is None:
            return values
        return values[..., np.broadcast_to(self.keep, self.values.shape[2:]).ravel()]


@dataclass(frozen=True)
class Measure:
    """A registered measure.

    Attributes
    ----------
    column
        The name of the value column.
    every_age
        Whether all ages are reported by default, rather than the first.
    intervals
        Whether draws are used.
    doubts
        Returns warnings about the estimate, from the view, its rows and its values (groups, rows).
    """

    name: str
    compute: Callable[..., Answer]
    column: str = "value"
    every_age: bool = False
    intervals: bool = True
    doubts: Callable[[View, pd.DataFrame, Floats], tuple[Note, ...]] | None = None

    def check_options(self, given: Iterable[str]) -> None:
        """Refuse an option that this measure would otherwise ignore."""
        known = list(inspect.signature(self.compute).parameters)[2:]
        refuse_others(given, known, f"--measure {self.name}")


Compute = TypeVar("Compute", bound=Callable[..., Answer])
_registered: dict[str, Measure] = {}


def measure(name: str, **settings: Any) -> Callable[[Compute], Compute]:
    """Register a function as a measure; `settings` are fields of `Measure`."""

    def register(compute: Compute) -> Compute:
        _registered[name] = Measure(name, compute, **settings)
        return compute

    return register


def find(name: str) -> Measure:
    """Return a measure by name. Other modules load only when the usual one does not have it."""
    import_module(f"{__name__}.expectancy")
    if name not in _registered:
        for module in pkgutil.iter_modules(__path__):
            import_module(f"{__name__}.{module.name}")
    return _registered[choose("--measure", name, sorted(_registered))]


def markov(cohort: Cohort, what: str) -> MarkovCohort:
    """Return the cohort if it has transition probabilities between states, or say why not."""
    if not isinstance(cohort, MarkovCohort):
        raise needs_probabilities(what)
    return cohort


def needs_probabilities(what: str) -> MsltError:
    return MsltError(
        f"{what} needs probabilities of moving between states that depend on age alone, and this "
        "table has none: Sullivan's and the birth-death method follow only the population as a "
        "whole, a duration table's depend on duration too, and an average of tables (--average) "
        "has several sets. Ask for --measure expectancy or table, or build the table from rates, "
        "probabilities or a panel."
    )
