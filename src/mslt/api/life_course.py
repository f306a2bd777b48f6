"""`LifeTable`'s methods that explain a table or make a new one from it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self, Unpack

import pandas as pd

from mslt import options
from mslt.api.base import TableBase
from mslt.io.reading import Data, ReadOptions, read_for
from mslt.results.data import Input
from mslt.results.view import At, Combine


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
