"""The result of every method."""

from typing import Any

import pandas as pd

from mslt import options
from mslt.api.life_course import LifeCourseMethods
from mslt.api.outputs import OutputMethods
from mslt.errors import MsltError
from mslt.phrases import choose
from mslt.report import text
from mslt.results import contrasts
from mslt.results.evaluate import tabulate
from mslt.results.frames import spread
from mslt.results.view import At, Combine

ROWS_IN_PREVIEW = 60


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
