"""The measures that a table can report. Each module here registers its own with `@measure`.

A measure is a function `(cohort, view, **options) -> Answer`. It is written for arrays with the
leading axes (groups, draws), and so gets groups, intervals and contrasts for nothing.
"""

import inspect
import pkgutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mslt.arguments import refuse_others
from mslt.arrays import Bools, Floats, Ints
from mslt.core.cohorts import Cohort, MarkovCohort
from mslt.core.pieces import SAME_AGE
from mslt.errors import MsltError
from mslt.notes import Note, distinct_notes
from mslt.phrases import choose, listing, number
from mslt.results.splitting import parts, split_notes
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


def joined(answers: Sequence[Answer]) -> Answer:
    """Join one measure's answers for different ages. Labels that differ are numbers."""
    if len(answers) == 1:
        return answers[0]
    axes, places = dict(answers[0].axes), [list[Ints]() for _ in answers]
    for name, labels in answers[0].axes.items():
        own = [np.asarray(answer.axes[name]) for answer in answers]
        is_shared = all(each.tolist() == own[0].tolist() for each in own)
        axes[name] = labels if is_shared else np.unique(np.concatenate(own))
        for place, each in zip(places, own, strict=True):
            place.append(np.arange(len(each)) if is_shared else np.searchsorted(axes[name], each))
    leading = np.broadcast_shapes(*(answer.values.shape[:2] for answer in answers))
    keep = np.zeros([len(labels) for labels in axes.values()], dtype=bool)
    values = np.zeros(leading + keep.shape)
    for answer, place in zip(answers, places, strict=True):
        cells: Any = (..., *np.ix_(*place))
        values[cells] = answer.values
        keep[np.ix_(*place)] = True if answer.keep is None else answer.keep
    return Answer(axes, values, keep, distinct_notes(n for each in answers for n in each.notes))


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
    any_age
        Whether it can start inside an interval of every kind of table, not only a `MarkovCohort`.
    whole_intervals
        Whether it has no meaning inside an interval of any table.
    at_end
        Whether it answers at the end of a table that stops with no split: see `View.adds_end`.
    with_end
        Whether that end is one of `all` ages.
    splits_itself
        Whether it takes the ages `between` steps as they are, since it needs other ages too.
    """

    name: str
    function: Callable[..., Answer]
    column: str = "value"
    every_age: bool = False
    intervals: bool = True
    doubts: Callable[[View, pd.DataFrame, Floats], tuple[Note, ...]] | None = None
    any_age: bool = False
    whole_intervals: bool = False
    at_end: bool = False
    with_end: bool = False
    splits_itself: bool = False

    def compute(self, cohort: Cohort, view: View, **options: Any) -> Answer:
        """Answer at every age of a view, splitting intervals where some start none."""
        if self.splits_itself or not len(view.between):
            return self.function(cohort, view, **options)
        if self.at_end and view.stops and view.between[0] > view.end - SAME_AGE:
            return self.function(cohort, view.through_end(), **options)
        if self.whole_intervals or not (self.any_age or isinstance(cohort, MarkovCohort)):
            self.function(cohort, replace(view, at=view.shown[:1]), **options)
            age, starts = view.between[0], view.later_ages
            raise MsltError(
                f"--at {number(age)}: no interval starts at that age, and --measure {self.name} of "
                "this kind of table is defined only where one does. The nearest start at "
                f"{listing(np.sort(starts[np.abs(starts - age).argsort()[:2]]))}."
            )
        answers = [self.function(*part, **options) for part in parts(cohort, view, self.every_age)]
        answer = joined(answers)
        return replace(answer, notes=(*answer.notes, *split_notes(cohort, view)))

    def check_options(self, given: Iterable[str]) -> None:
        """Refuse an option that this measure would otherwise ignore."""
        known = list(inspect.signature(self.function).parameters)[2:]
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
