"""Flags that say what to report from a table."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cyclopts import Group, Parameter

from mslt.errors import MsltError

if TYPE_CHECKING:
    import pandas as pd

    from mslt.api.table import LifeTable


@Parameter(name="*", group=Group("What to report", sort_key=1))
@dataclass(frozen=True)
class Query:
    """What to report.

    Parameters
    ----------
    measure
        expectancy, share, table, moves, transitions, rates, survivorship-ratios, fundamental,
        reward, and more: an unknown name lists them all.
    at
        Ages to report, as in 50,65, or all. Default: the first; all for tables by age.
    until
        Count years up to this exact age only.
    combine
        A set of states to report too, as in active=working+unemployed. Repeatable.
    by_birth
        Follow one cohort from each state at the first age, such as each region of birth.
    cohort_size
        The size of the cohort in --measure table and moves. Default: 100,000.
    rewards
        For --measure reward: a file with from, to and reward, and optionally age and state.
    level
        The coverage of intervals. Default: 0.95.
    contrast
        Compare this group, as in sex=f, with the one named by --versus.
    versus
        The group that is subtracted in a contrast.
    ratio
        Divide the groups instead of subtracting.
    adjusted
        The --versus group with the other's covariates: gives the share of the gap they explain.
    """

    measure: str = "expectancy"
    at: str | None = None
    until: float | None = None
    combine: list[str] | None = None
    by_birth: bool = False
    cohort_size: float | None = None
    rewards: str | None = None
    level: float | None = None
    contrast: str | None = None
    versus: str | None = None
    ratio: bool = False
    adjusted: str | None = None

    def __post_init__(self) -> None:
        compares = self.contrast or self.versus or self.ratio or self.adjusted
        if compares and not (self.contrast and self.versus):
            raise MsltError("A contrast needs two groups, as in --contrast sex=f --versus sex=m.")
        if self.ratio and self.adjusted:
            raise MsltError("--ratio and --adjusted ask for different things. Choose one.")

    def settings(self) -> dict[str, Any]:
        """Return the keyword arguments of `LifeTable.measure`."""
        names = ("at", "until", "combine", "by_birth", "cohort_size", "rewards", "level")
        return {name: getattr(self, name) for name in names}

    def answer(self, table: "LifeTable", **further: Any) -> "pd.DataFrame":
        settings = self.settings() | further
        if self.contrast is None:
            return table.measure(self.measure, **settings)
        if self.adjusted is not None:
            groups = self.contrast, self.versus, self.adjusted
            return table.explained(*groups, measure=self.measure, **settings)
        kind = "ratio" if self.ratio else "difference"
        return table.contrast(
            self.contrast, self.versus, kind=kind, measure=self.measure, **settings
        )
