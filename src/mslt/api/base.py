"""What the parts of `LifeTable` share."""

from dataclasses import dataclass
from typing import Any

from mslt import options
from mslt.io.reading import read
from mslt.io.rewards import read_rewards
from mslt.results import measures
from mslt.results.data import TableData
from mslt.results.evaluate import Question
from mslt.results.view import At, Combine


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
