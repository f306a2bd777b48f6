"""`LifeTable`, the result of every method: thin methods over `results`, `report` and `saved`."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import pandas as pd

from mslt import flags, options
from mslt.arguments import (
    PATH,
    Form,
    Given,
    Option,
    does_nothing,
    one_of,
    only_given,
    refuse_others,
    takes,
    unused,
)
from mslt.arrays import Bools, Floats
from mslt.commands import METHODS
from mslt.errors import MsltError
from mslt.inputs.groups import inputs
from mslt.io.reading import Data, ReadOptions, read_for
from mslt.measure_methods import MeasureMethods, Settings, Size
from mslt.notes import Note, distinct_notes
from mslt.report import preview
from mslt.report.subject import SIDES, Asked, Subject
from mslt.results import contrasts, inference
from mslt.results.blanks import without_blank_rows
from mslt.results.cohort_size import with_radix
from mslt.results.data import TableData
from mslt.results.evaluate import tabulate
from mslt.results.frames import spread
from mslt.results.questions import read_question
from mslt.results.reliability import RELIABILITY, reliability
from mslt.results.rows import in_order, label_columns, marks, ranks, read_order, value_column
from mslt.results.view import At, Combine

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Target = str | os.PathLike[str]
_SIDE = flags.CONTRAST.but(
    "The groups or the starting state, as in sex=f or start=healthy. Where each side names several "
    'groups, they are paired on the other group columns. "all" is every one but the second.',
    needs=(),
)
_PAIR = (
    _SIDE.but(name="first", flag_name="contrast"),
    _SIDE.but("The group that it is compared with.", name="second", flag_name="versus"),
)
_FILE = Option("path", PATH, "The file to write.")
_OF_ONE_METHOD = tuple(option for command in METHODS.values() for option in command.settings)
_SHOWN = (flags.ONLY, flags.DIGITS, flags.ORDER)


@dataclass(frozen=True, repr=False, eq=False)
class LifeTable(MeasureMethods):
    """A multistate life table for one or more groups, with any draws behind its intervals.

    It never changes. Methods return tidy frames; what a single question adds to `notes` is in the
    frame's ``attrs["notes"]``. Each measure has a method, such as `risk` or `first_entry`, which
    takes `at`, `until`, `combine` and `level` as `expectancy` does.
    """

    _data: TableData

    @property
    def notes(self) -> tuple[Note, ...]:
        """Every assumption made and every row left out."""
        return self._data.notes

    @property
    def states(self) -> tuple[str, ...]:
        """The living states."""
        first = self._data.order.get("state", ())
        return tuple(sorted(self._data.living, key=lambda state: ranks([state], first)))

    @property
    def absorbing(self) -> tuple[str, ...]:
        """The absorbing states."""
        return self._data.absorbing

    @property
    def groups(self) -> pd.DataFrame:
        """One row for each group or profile."""
        return in_order(self._data, self._data.groups).copy()

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        """Further frames that the method made, by name, such as a model's coefficients."""
        return {n: in_order(self._data, frame).copy() for n, frame in self._data.details.items()}

    @takes(*flags.MEASURE_SETTINGS)
    def expectancy(
        self,
        at: At = None,
        *,
        until: float | None = None,
        combine: Combine = None,
        by_birth: bool = False,
        level: float | None = None,
        **settings: Any,
    ) -> pd.DataFrame:
        """Return the expected years in each state.

        Returns
        -------
        DataFrame
            `[groups], age, start, state, years[, se, lower, upper]`. `start` is the state
            occupied at `age`, or "all" for everyone alive then; `state` may be "total".
        """
        return self.measure(
            "expectancy",
            at,
            until=until,
            combine=combine,
            by_birth=by_birth,
            level=level,
            **settings,
        )

    @takes(*flags.MEASURE_SETTINGS)
    def to_frame(
        self,
        at: At = None,
        *,
        by_birth: bool = False,
        cohort_size: Size = None,
        **settings: Unpack[Settings],
    ) -> pd.DataFrame:
        """Return the full table, for a cohort of 100,000 unless `cohort_size` says otherwise.

        The columns are `[groups], age, start, state`, survivors `l`, person-years in the interval
        `L` and from it on `T`, `e` (`T` over everyone alive), and `to_<state>`: transitions, deaths
        among them, out of `state` in the interval. `start` is "all", or the state at the first
        age with ``by_birth=True`` or where the table has no starting mix. Sullivan's table has
        none: it has `prevalence`, and for the total the deaths `d` and their probability `q`.
        """
        return self.measure("table", at, by_birth=by_birth, cohort_size=cohort_size, **settings)

    @takes(flags.MEASURE.but(name="name"), *flags.MEASURE_SETTINGS, *_OF_ONE_METHOD)
    def measure(
        self, name: str, at: At = None, *, level: float | None = None, **settings: Any
    ) -> pd.DataFrame:
        """Return any measure, or any of `details`, as `--measure NAME` does.

        `settings` are `until`, `combine` and the measure's own flags, such as `rewards`.
        """
        if name in (*self._data.details, RELIABILITY):
            refuse_others(only_given({"at": at, **settings}), (), f"--measure {name}")
        if name in self._data.details:
            frame = self._at(level, lambda level: self._data.details_at(level)[name].copy())
            if name in inference.NOTES:
                frame.attrs["notes"] = (inference.NOTES[name], *frame.attrs.get("notes", ()))
            return frame
        if name == RELIABILITY:
            return self._at(level, lambda _: reliability(self._data))
        if name in inference.NOTES:
            raise MsltError(f"--measure {name} {inference.why_not(name, self._data.details)}")
        if name == "calibration":
            raise MsltError(
                "--measure calibration needs --calibrate FILE, a life table to compare."
            )
        question = read_question(self._data, name, at, **settings)

        def compute(level: float) -> pd.DataFrame:
            frame = tabulate(self._data, question, level)
            return spread(frame, "column") if "column" in frame.columns else frame

        return self._at(level, compute)

    @takes(*flags.QUESTION, *_SHOWN)
    def summary(self, measure: str = "expectancy", at: At = None, **question: Any) -> pd.DataFrame:
        """Return a paper's table: a row for each group, and a column for each state.

        Cells are text, such as "11.7 (11.2 to 12.1)". `question` is as for `plot`. Where the table
        has a starting mix, the rows are for everyone alive; ``only="start=*"`` adds the rest.

        Returns
        -------
        DataFrame
            With a caption in ``attrs["caption"]``.
        """
        from mslt.report.summary import summarise

        subject = self._subject({"measure": measure, "at": at, **question})
        summary = summarise(subject, subject.frame())
        notes = distinct_notes([*subject.notes, *summary.notes])
        summary.frame.attrs = {"caption": summary.legend, "notes": notes}
        return summary.frame

    @takes(flags.ORDER)
    def reorder(self, order: options.Names | options.Assignments) -> Self:
        """Return the table with its states and groups in another order, in results and figures."""
        return self._reordered(order)

    @takes(
        *_PAIR,
        Option("kind", one_of(options.ContrastKind), "First minus second, or first over second."),
        flags.MEASURE,
        *flags.MEASURE_SETTINGS,
    )
    def contrast(
        self,
        first: options.Assignments,
        second: options.Assignments,
        *,
        kind: options.ContrastKind = "difference",
        measure: str = "expectancy",
        level: float | None = None,
        **settings: Any,
    ) -> pd.DataFrame:
        """Compare two groups or starting states, or every one with a reference, draw by draw.

        Returns
        -------
        DataFrame
            The measure's frame. With draws, `p_greater` is the share in which first exceeds second.
        """
        comparison = contrasts.RATIO if kind == "ratio" else contrasts.DIFFERENCE
        return self._compare(comparison, [first, second], measure, {}, level, **settings)

    @takes(*_PAIR, flags.ADJUSTED, flags.MEASURE, *flags.MEASURE_SETTINGS)
    def explained(
        self,
        first: options.Assignments,
        second: options.Assignments,
        adjusted: options.Assignments,
        *,
        measure: str = "expectancy",
        level: float | None = None,
        **settings: Any,
    ) -> pd.DataFrame:
        """Return the share of the gap between two groups that covariates explain.

        `adjusted` is the second group with the first's covariates. The share is
        ``1 - (first - adjusted) / (first - second)``, draw by draw.
        """
        sides = [first, second, adjusted]
        return self._compare(contrasts.EXPLAINED, sides, measure, {}, level, **settings)

    @takes(*_PAIR, flags.SPLIT, *flags.MEASURE_SETTINGS)
    def decompose(
        self,
        first: options.Assignments,
        second: options.Assignments,
        *,
        split: options.Names = None,
        at: At = None,
        until: float | None = None,
        combine: Combine = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Split the gap in expectancies between two groups, first minus second.

        Returns
        -------
        DataFrame
            `[groups], age, start, later_age, component, state, years[, se, lower, upper]`. The rows
            of one age, start and state add up to the gap. A component is a transition, "timing" or
            "starting mix"; without transition probabilities, "mortality" or "prevalence". In a
            table from probabilities, staying is the residual.
        """
        from mslt.results.decomposition import decompose

        question = read_question(self._data, "expectancy", at, until, combine)
        return self._at(level, partial(decompose, self._data, question, [first, second], split))

    @takes(
        flags.WHAT_IF.but(name="moves", flag_name="what_if"),
        flags.WHAT_IF_AGES.but(name="ages", flag_name="what_if_ages", needs=()),
        flags.DELETE_CAUSE,
        flags.WITH_BASELINE.but(needs=()),
    )
    def what_if(
        self,
        moves: options.Assignments = None,
        *,
        ages: str | Sequence[float | None] | None = None,
        delete_cause: options.Names = None,
        with_baseline: bool = False,
    ) -> Self:
        """Return a new table in which some rates are scaled, in the estimate and in every draw."""
        from mslt.results.scenarios import what_if

        return replace(self, _data=what_if(self._data, moves, ages, delete_cause, with_baseline))

    @takes(
        flags.MORTALITY.but(
            f"{flags.MORTALITY.help} It is matched on the group columns that it has."
        ),
        *flags.LIFE_TABLE,
        *flags.READING,
    )
    def calibrate(
        self,
        mortality: Data,
        *,
        mortality_per: float | None = None,
        match_values: options.Assignments = None,
        **reading: Unpack[ReadOptions],
    ) -> Self:
        """Return a new table whose population survives as an ordinary life table does.

        At each age one factor multiplies every state's death rate, so their ratios are kept. The
        new table's ``details["calibration"]`` sets this table beside the life table.
        """
        from mslt.inputs.mortality import LifeTableOptions, read_life_tables
        from mslt.results.calibration import calibrate

        sheet = read_for("--calibrate", mortality, **reading)
        extends = any(block.grid.close != "die" for block in self._data.blocks)
        given = LifeTableOptions(mortality_per, match_values, extends=extends)
        tables = read_life_tables(sheet, self._data.groups, given)
        data, files = calibrate(self._data, tables), inputs(sheet)
        return replace(self, _data=replace(data.noted(*sheet.notes), inputs=(*data.inputs, *files)))

    @takes(
        flags.COHORT.but(name="births", flag_name="cohort"),
        *(each.but(needs=()) for each in (flags.IMPROVE, flags.BASE_YEAR)),
    )
    def cohort(
        self,
        births: options.Names,
        *,
        improve: float | options.Assignments | Data = None,
        base_year: float | None = None,
    ) -> Self:
        """Return a new table for each birth cohort, from a table by `year` or by `period`.

        At each age a cohort has the mean of the years in which it passes that age, in the estimate
        and in every draw. The group column `cohort` takes the place of calendar time.
        """
        from mslt.results.birth_cohorts import birth_cohorts

        return replace(self, _data=birth_cohorts(self._data, births, improve, base_year))

    @takes(
        flags.SIMULATE.but(name="people", flag_name="simulate"),
        *(
            each.but(name=name, flag_name=each.name)
            for name, each in zip(("form", "every", "seed"), flags.SIMULATION[1:], strict=True)
        ),
        flags.AT.but("The age at which lives are first seen. Default: the first."),
        flags.UNTIL,
    )
    def simulate(
        self,
        people: int,
        form: options.LivesForm = "panel",
        *,
        at: float | str | None = None,
        until: float | None = None,
        every: float | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Return simulated life histories, from the table's point estimate and starting mix.

        A panel has `id, [groups], age, state`, as `fit_panel` reads it; spells have `id, [groups],
        age_start, age_end, from, to`, as `from_spells` does.
        """
        from mslt.results.histories import simulate

        return simulate(self._data, people, form, at, until, every, seed)

    @takes(
        flags.PLOT.but(name="kind", flag_name="plot"),
        *_SHOWN,
        flags.ALONG.but(needs=()),
        Option(
            "ax",
            Form("matplotlib Axes", lambda ax: hasattr(ax, "figure")),
            "Draw here instead of in a new figure. The plot must have one panel.",
        ),
        *flags.QUESTION,
        flags.SPLIT.but(needs=()),
    )
    def plot(
        self,
        kind: options.Plot = "survivors",
        *,
        only: options.Assignments = None,
        ax: "Axes | None" = None,
        **question: Any,
    ) -> "Axes":
        """Draw a figure.

        `question` says what to show, by the names of the flags: `measure`, `at`, `until`,
        `combine`, `level`, `contrast` and `versus` with `ratio` or `adjusted`, the measure's
        own options, `along`, `order` and `digits`.

        Returns
        -------
        Axes
            The first panel. Its `figure` has them all, and `figure.savefig` writes a file.
        """
        from matplotlib import pyplot

        from mslt.report import plots
        from mslt.report.plots.canvas import Canvas

        canvas = Canvas(pyplot.figure, ax)
        plots.draw(kind, self._subject({**question, "only": only}), canvas)
        return canvas.axes[0]

    @takes(_FILE, flags.TITLE, *flags.QUESTION, *_SHOWN)
    def report(self, path: Target, *, title: str | None = None, **question: Any) -> None:
        """Write one self-contained HTML page: results, figures, notes, methods and checksums.

        `question` says what it leads with, as for `plot`. Default: the expectancies.
        """
        from mslt.report import page

        subject = self._subject(question)
        page.write(Path(path), subject, subject.frame(), title)

    @takes(_FILE)
    def save(self, path: Target) -> None:
        """Write the table and its draws to a `.mslt` file, which `mslt.load` opens."""
        from mslt.saved.tables import write_file

        write_file(Path(path), [each.name for each in self._data.inputs], self._data)

    @takes(*flags.QUESTION)
    def to_xarray(self, measure: str = "expectancy", at: At = None, **question: Any) -> Any:
        """Return a measure, or a contrast, with its draws as an `xarray.Dataset`.

        Each label column of the measure's frame is a dimension, and each other column a variable.
        Where the table has random draws, `draws` has them along the dimension `draw`. Combinations
        of labels that the frame lacks are NaN. `question` is as for `plot`.
        """
        from mslt.results.frames import to_dataset

        subject = self._subject({"measure": measure, "at": at, **question})
        frame, sampled = subject.frame(), None
        labels = label_columns(frame)
        if value_column(frame) is None and "l" in labels:
            labels = labels[: labels.index("l")]
        elif measure in self._data.details:
            raise MsltError(f"{measure} is a frame, not a measure. Find it in `details`.")
        elif "lower" in frame and self._data.has_random_draws:
            drawn = subject.draws()[1]
            # Blank groups have rows, but no draws.
            has_draws = frame.index.isin(without_blank_rows(self._data, frame).index)
            sampled = np.full((len(drawn), len(frame)), np.nan)
            sampled[:, has_draws] = drawn
        dataset = to_dataset(frame, labels, sampled)
        notes = "\n".join(dict.fromkeys([*self._data.notes, *subject.notes]))
        return dataset.assign_attrs(measure=measure, method=self._data.method, notes=notes)

    def _reordered(self, order: Any, combine: Combine = None) -> Self:
        found = read_order(self._data, order, options.assignments("--combine", combine))
        return replace(self, _data=replace(self._data, order={**self._data.order, **found}))

    def _subject(self, question: Asked) -> Subject:
        asked = only_given(question)
        if asked.get("measure") == "expectancy":
            del asked["measure"]
        if "project" in asked:
            asked.setdefault("measure", "projection")
        if "order" in asked:
            return self._reordered(asked.pop("order"), asked.get("combine"))._subject(asked)
        only = options.assignments("--only", asked.pop("only", None))
        digits = options.digits(asked.pop("digits", None))
        along = asked.pop("along", None)
        return Subject(self._data, asked, self._answer, self._sample, only, digits, along)

    def _answer(self, asked: Asked, only: Asked) -> pd.DataFrame:
        """Answer a question, given as flags, with the rows that have the labels in `only`."""
        measure, sides, settings = _parts(asked)
        if "decompose" in asked:
            frame = self.decompose(*sides, **settings)
        elif sides:
            frame = self._compare(_comparison(asked), sides, measure, only, **settings)
        else:
            frame = self.measure(measure, **settings)
        return frame[marks(frame, only)] if only else frame

    def _compare(
        self,
        comparison: contrasts.Comparison,
        sides: Sequence[options.Assignments],
        measure: str,
        only: Asked,
        level: float | None = None,
        **settings: Any,
    ) -> pd.DataFrame:
        question = read_question(self._data, measure, **settings)
        compare = partial(contrasts.compare, self._data, question, comparison, sides, only=only)
        return self._at(level, compare)

    def _sample(self, asked: Asked, groups: Bools) -> tuple[pd.DataFrame, Floats]:
        if "decompose" in asked:
            raise MsltError("The draws of a decomposition are not kept. Use --plot decomposition.")
        measure, sides, settings = _parts(asked)
        comparison = _comparison(asked) if sides else None
        settings.pop("level", None)
        question = read_question(self._data, measure, **settings)
        return contrasts.labelled_draws(self._data, question, groups, comparison, sides)

    def _at(self, level: float | None, compute: Callable[[float], pd.DataFrame]) -> pd.DataFrame:
        """Compute a frame at the coverage that was asked for, or else at the table's."""
        frame = compute(self._data.level if level is None else options.level(level))
        if level is not None and "lower" not in frame:
            idle = does_nothing("--level", "this result has no intervals")
            frame.attrs["notes"] = (*frame.attrs.get("notes", ()), idle)
        return in_order(self._data, frame)

    def _noted(self, notes: Sequence[Note], declared: Sequence[Option], given: Given) -> Self:
        """Add what the options' checks found, and say which options found nothing to act on."""
        notes = [*notes, *unused(declared, given, self.notes)]
        data = with_radix(self._data, given.get("radix"))
        return replace(self, _data=data.noted(*notes) if notes else data)

    def __repr__(self) -> str:
        return preview.as_text(self._subject({}))

    def _repr_html_(self) -> str:
        return preview.as_html(self._subject({}))


def _parts(asked: Mapping[str, Any]) -> tuple[str, list[Any], dict[str, Any]]:
    """Split a question into its measure, the groups it compares, and the measure's settings."""
    own = (*SIDES, "measure", "ratio", "decompose")
    settings = {name: value for name, value in asked.items() if name not in own}
    return asked.get("measure", "expectancy"), [asked[n] for n in SIDES if n in asked], settings


def _comparison(asked: Asked) -> contrasts.Comparison:
    if "adjusted" in asked:
        return contrasts.EXPLAINED
    return contrasts.RATIO if "ratio" in asked else contrasts.DIFFERENCE
