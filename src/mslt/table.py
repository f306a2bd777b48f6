"""`LifeTable`, the result of every method: thin methods over `results`, `report` and `saved`."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, Unpack

import pandas as pd

from mslt import options
from mslt.arrays import Bools, Floats
from mslt.errors import MsltError
from mslt.inputs.groups import Input
from mslt.io import writing
from mslt.io.reading import Data, ReadOptions, read, read_for
from mslt.io.rewards import read_rewards
from mslt.phrases import choose
from mslt.report import text
from mslt.report.subject import Asked, Subject
from mslt.results import contrasts, draws, measures
from mslt.results.data import TableData
from mslt.results.evaluate import Question, tabulate
from mslt.results.frames import spread
from mslt.results.view import At, Combine
from mslt.version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Target = str | os.PathLike[str]
_SIDES = ("contrast", "versus", "adjusted")
ROWS_IN_PREVIEW = 60


@dataclass(frozen=True, repr=False, eq=False)
class TableBase:
    _data: TableData

    def _level(self, level: float | None) -> float:
        return self._data.level if level is None else options.level(level)

    def _question(
        self,
        measure: str,
        at: At = None,
        until: float | None = None,
        combine: Combine = None,
        **settings: Any,
    ) -> Question:
        found = measures.find(measure)
        given = {name: v for name, v in settings.items() if v is not None and v is not False}
        found.check_options(given)
        if "cohort_size" in given:
            given["cohort_size"] = options.positive("--cohort-size", given["cohort_size"])
        notes: list[str] = []
        if "rewards" in given:
            from mslt.results.measures.reward import Reward

            sheet = read(given["rewards"])
            rows, notes = read_rewards(sheet).itertuples(index=False), sheet.notes
            given["rewards"] = tuple(Reward(*row) for row in rows)
        return Question(found, at, until, combine, given, tuple(notes))


class LifeCourseMethods(TableBase):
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

        Parameters
        ----------
        first, second
            The groups, as for `contrast`.
        split : {"age", "move", "age,move"}
            What to split by. Default: both.
        at, until, combine, level
            As for `expectancy`.

        Returns
        -------
        DataFrame
            `[groups], age, start, later_age, component, state, years[, se, lower, upper]`. The rows
            of one age, start and state add up to the gap. A component is a move, "timing" or
            "starting mix"; without transition probabilities, "mortality" or "prevalence". In a
            table from probabilities, staying is the residual.
        """
        from mslt.results.decomposition import decompose

        question = self._question("expectancy", at, until, combine)
        return decompose(self._data, question, [first, second], split, self._level(level))

    def what_if(
        self,
        moves: options.Assignments = None,
        *,
        ages: str | Sequence[float | None] | None = None,
        delete_cause: options.Names = None,
        with_baseline: bool = False,
    ) -> Self:
        """Return a new table in which some rates are scaled, in the estimate and in every draw.

        Parameters
        ----------
        moves
            Factors by move, as in ``"healthy:disabled=0.8"`` or ``{("all", "dead"): 0.9}``.
        ages
            The exact ages at which the change starts and stops, as in ``(70, 80)`` or ``"70:"``.
        delete_cause
            Absorbing states that nobody enters any more.
        with_baseline
            Keep this table too. A group column `scenario` is then "baseline" or "changed", and
            `contrast` and `decompose` compare them draw by draw.
        """
        from mslt.results.scenarios import what_if

        return replace(self, _data=what_if(self._data, moves, ages, delete_cause, with_baseline))

    def calibrate(self, mortality: Data, **reading: Unpack[ReadOptions]) -> Self:
        """Return a new table whose population survives as an ordinary life table does.

        At each age one factor multiplies every state's death rate, so their ratios are kept. The
        new table's ``details["calibration"]`` sets this table beside the life table.

        Parameters
        ----------
        mortality
            A path or a frame with `age` and `qx`, `mx`, or `deaths` and `population`. Columns that
            it shares with the table's groups choose each group's life table.
        **reading
            How to read the file; see `read_table`.
        """
        from mslt.io.mortality import read_mortality
        from mslt.results.calibration import calibrate

        sheet = read_for("--calibrate", mortality, **reading)
        by = [name for name in self._data.groups.columns if sheet.has(name)]
        data = calibrate(self._data, read_mortality(sheet, by), by, sheet.name)
        notes = tuple(dict.fromkeys([*data.notes, *sheet.notes]))
        files = (Input(sheet.name, sheet.sha256),) if sheet.sha256 else ()
        return replace(self, _data=replace(data, notes=notes, inputs=(*data.inputs, *files)))

    def simulate(
        self,
        people: int,
        form: str = "panel",
        *,
        at: float | str | None = None,
        until: float | None = None,
        every: float | None = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Return simulated life histories, from the table's point estimate and starting mix.

        Parameters
        ----------
        people
            How many, in each group.
        form : {"panel", "spells"}
            `id, [groups], age, state`, as `fit_panel` reads it; or `id, [groups], age_start,
            age_end, from, to`, as `from_spells` does.
        at, until
            The ages at which lives are first and last seen. Default: the whole table.
        every
            Years between a panel's waves. Default: a wave at each of the table's ages.
        seed
            Default: the table's own seed, or a random one that the frame's notes give.
        """
        from mslt.results.histories import simulate

        return simulate(self._data, people, form, at, until, every, seed)


class OutputMethods(TableBase):
    def plot(
        self,
        kind: str = "survivors",
        *,
        only: options.Assignments = None,
        ax: "Axes | None" = None,
        **question: Any,
    ) -> "Axes":
        """Draw a figure.

        Parameters
        ----------
        kind
            "survivors", "expectancy", "groups", "transitions", "diagram", "durations",
            "decomposition", "trace" or "histogram".
        only
            Show only rows with these labels, as in ``{"sex": "f", "state": ["a", "b"]}``.
        ax
            Draw here instead of in a new figure. The plot must have one panel.
        **question
            What to show, by the names of the flags: `measure`, `at`, `until`, `combine`, `level`,
            `contrast` and `versus` with `ratio` or `adjusted`, and the measure's own options.

        Returns
        -------
        Axes
            The first panel. Its `figure` has them all, and `figure.savefig` writes a file.
        """
        from matplotlib import pyplot

        from mslt.report import plots
        from mslt.report.plots.canvas import Canvas

        canvas = Canvas(pyplot.figure, ax)
        plots.draw(kind, self._subject(question, only), canvas)
        return canvas.axes[0]

    def report(self, path: Target, *, title: str | None = None, **question: Any) -> None:
        """Write one self-contained HTML page: results, figures, notes, methods and checksums.

        `question` says what it leads with, as for `plot`. Default: the expectancies.
        """
        subject = self._subject(question)
        self._report(Path(path), subject, subject.frame(), title)

    def save(self, path: Target) -> None:
        """Write the table and its draws to a `.mslt` file, which `mslt.load` opens."""
        from mslt.saved import files

        files.save(Path(path), [each.name for each in self._data.inputs], self._data)

    def to_xarray(self, measure: str = "expectancy", at: At = None, **question: Any) -> Any:
        """Return a measure, or a contrast, with its draws as an `xarray.Dataset`.

        Each label column of the measure's frame is a dimension, and each other column a variable.
        Where the table has random draws, `draws` has them along the dimension `draw`. Combinations
        of labels that the frame lacks are NaN. `question` is as for `plot`.
        """
        from mslt.report.text import label_columns, value_column
        from mslt.results.labelled import to_dataset

        subject = self._subject({"measure": measure, "at": at, **question})
        frame, sampled = subject.frame(), None
        labels = label_columns(frame)
        if value_column(frame) is None and "l" in labels:
            labels = labels[: labels.index("l")]
        elif measure in self._data.details:
            raise MsltError(f"{measure} is a frame, not a measure. Find it in `details`.")
        elif "lower" in frame and self._data.interval != "delta":
            sampled = subject.draws()[1]
        dataset = to_dataset(frame, labels, sampled)
        notes = "\n".join(dict.fromkeys([*self._data.notes, *subject.notes]))
        return dataset.assign_attrs(measure=measure, method=self._data.method, notes=notes)

    def _subject(self, question: Asked, only: options.Assignments = None) -> Subject:
        asked = {name: v for name, v in question.items() if v is not None and v is not False}
        if asked.get("measure") == "expectancy":
            del asked["measure"]
        compares = asked.keys() & {*_SIDES, "ratio", "decompose"}
        if compares and not {"contrast", "versus"} <= compares:
            raise MsltError("A contrast needs two groups: give both `contrast` and `versus`.")
        if len(compares - {"contrast", "versus"}) > 1:
            raise MsltError("`ratio`, `adjusted` and `decompose` differ. Choose one.")
        shown = options.assignments("--plot-only", only)
        return Subject(self._data, asked, partial(answer, self), self._sample, shown)

    def _sample(self, asked: Asked, groups: Bools) -> tuple[pd.DataFrame, Floats]:
        if "decompose" in asked:
            raise MsltError("The draws of a decomposition are not kept. Use --plot decomposition.")
        measure, sides, settings = _parts(asked)
        comparison = None
        if sides:
            comparison = contrasts.RATIO if "ratio" in asked else contrasts.DIFFERENCE
            comparison = contrasts.EXPLAINED if "adjusted" in asked else comparison
        settings.pop("level", None)
        question = self._question(measure, **settings)
        return draws.labelled_draws(self._data, question, groups, comparison, sides)

    def _inputs(self, asked: Asked) -> list[Input]:
        """Return the files behind an answer: the table's, and any of rewards."""
        rewards = asked.get("rewards")
        if not (isinstance(rewards, str | os.PathLike) and os.path.isfile(rewards)):
            return list(self._data.inputs)
        checksum = hashlib.sha256(Path(rewards).read_bytes()).hexdigest()
        return [*self._data.inputs, Input(os.fspath(rewards), checksum)]

    def _report(
        self,
        path: Path,
        subject: Subject,
        result: pd.DataFrame,
        title: str | None = None,
        commands: Sequence[str] = (),
    ) -> None:
        from mslt.report import page

        if path.suffix.lower() != ".html":
            raise MsltError(f"Cannot write a report to {path}: end its name in .html.")
        origin = page.Origin(__version__, commands, self._inputs(subject.asked))
        with writing.atomic(path, [each.name for each in origin.inputs]) as unfinished:
            unfinished.write_bytes(page.render(subject, result, origin, title).encode())


def _parts(asked: Mapping[str, Any]) -> tuple[str, list[Any], dict[str, Any]]:
    """Split a question into its measure, the groups it compares, and the measure's settings."""
    own = (*_SIDES, "measure", "ratio", "decompose")
    settings = {name: value for name, value in asked.items() if name not in own}
    return asked.get("measure", "expectancy"), [asked[n] for n in _SIDES if n in asked], settings


def answer(table: Any, asked: Asked) -> pd.DataFrame:
    """Put a question, as the flags that were given, to the `LifeTable` method that answers it."""
    measure, sides, settings = _parts(asked)
    if measure in table._data.details:
        return table._data.details[measure]
    if "decompose" in asked:
        return table.decompose(*sides, **settings)
    if "adjusted" in asked:
        return table.explained(*sides, measure=measure, **settings)
    if sides:
        kind = "ratio" if "ratio" in asked else "difference"
        return table.contrast(*sides, kind=kind, measure=measure, **settings)
    return table.measure(measure, **settings)


class LifeTable(LifeCourseMethods, OutputMethods):
    """A multistate life table for one or more groups, with any draws behind its intervals.

    It never changes. Methods return tidy frames; what a single question adds to `notes` is in the
    frame's ``attrs["notes"]``.
    """

    @property
    def notes(self) -> tuple[str, ...]:
        """Every assumption made and every row left out."""
        return self._data.notes

    @property
    def states(self) -> tuple[str, ...]:
        """The living states."""
        return self._data.living

    @property
    def absorbing(self) -> tuple[str, ...]:
        """The absorbing states."""
        return self._data.absorbing

    @property
    def groups(self) -> pd.DataFrame:
        """One row for each group or profile."""
        return self._data.groups.copy()

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        """Further frames that the method made, by name, such as a model's coefficients."""
        return {name: frame.copy() for name, frame in self._data.details.items()}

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

        Parameters
        ----------
        at
            Ages to report, or "all". Default: the first.
        until
            Count years up to this exact age only.
        combine
            Sets of states to report too, as in ``{"active": ["working", "unemployed"]}``.
        by_birth
            Let `start` be the state at the table's first age, not the state at `age`.
        level
            The coverage of intervals. Default: the table's.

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

    def to_frame(self, at: At = None, **settings: Any) -> pd.DataFrame:
        """Return the full table, for a cohort of 100,000 unless `cohort_size` says otherwise.

        The columns are `[groups], age, start, state`, survivors `l`, person-years in the interval
        `L` and from it on `T`, `e` (`T` over everyone alive), and `to_<state>`: the moves, deaths
        among them, out of `state` in the interval. `start` is "all", or the state at the first
        age with ``by_birth=True`` or where the table has no starting mix.
        """
        return self.measure("table", at, **settings)

    def measure(
        self, name: str, at: At = None, *, level: float | None = None, **settings: Any
    ) -> pd.DataFrame:
        """Return any measure, as `--measure NAME` does.

        `settings` are `until`, `combine` and the measure's own flags, such as `rewards`.
        """
        frame = tabulate(self._data, self._question(name, at, **settings), self._level(level))
        return spread(frame, "column") if "column" in frame.columns else frame

    def contrast(
        self,
        first: options.Assignments,
        second: options.Assignments,
        *,
        kind: str = "difference",
        measure: str = "expectancy",
        level: float | None = None,
        **settings: Any,
    ) -> pd.DataFrame:
        """Compare two groups, draw by draw.

        Parameters
        ----------
        first, second
            The groups, as in ``{"sex": "f"}``. Where each names several, they are paired on the
            other group columns.
        kind : {"difference", "ratio"}
            First minus second, or first over second.
        measure, level, **settings
            As for `measure`, with `at` among the settings.

        Returns
        -------
        DataFrame
            The measure's frame. With draws, `p_greater` is the share in which first exceeds second.
        """
        kinds = {"difference": contrasts.DIFFERENCE, "ratio": contrasts.RATIO}
        comparison = kinds[choose("kind", kind, list(kinds))]
        question = self._question(measure, **settings)
        return contrasts.compare(
            self._data, question, comparison, [first, second], self._level(level)
        )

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
        question, sides = self._question(measure, **settings), [first, second, adjusted]
        return contrasts.compare(
            self._data, question, contrasts.EXPLAINED, sides, self._level(level)
        )

    def __repr__(self) -> str:
        title, frame, notes = self._preview()
        return f"{title}\n\n{text.render(frame)}\n{text.render_notes(notes)}".rstrip()

    def _repr_html_(self) -> str:
        from mslt.report import markup

        return markup.preview(*self._preview())

    def _preview(self) -> tuple[str, pd.DataFrame, tuple[str, ...]]:
        title = f"Life table ({self._data.method}): expected years in each state"
        try:
            frame = self.expectancy()
        except MsltError as error:
            return title, pd.DataFrame(), (*self.notes, str(error))
        more = ("More rows: see .expectancy().",) if len(frame) > ROWS_IN_PREVIEW else ()
        return title, frame.head(ROWS_IN_PREVIEW), (*self.notes, *frame.attrs["notes"], *more)
