"""Flags for life-course measures, and for changing a table before it is reported."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cyclopts import Group, Parameter

from mslt.cli.query import Query

if TYPE_CHECKING:
    import pandas as pd

    from mslt.api.table import LifeTable


@Parameter(name="*", group=Group("Life course", sort_key=2))
@dataclass(frozen=True)
class LifeCourse:
    def change(self, table: "LifeTable") -> "LifeTable":
        return table

    def answer(self, table: "LifeTable", query: Query, **further: Any) -> "pd.DataFrame":
        return query.answer(table, **further)
