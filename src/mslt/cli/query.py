"""Flags that say what to report from a table."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from cyclopts import Group, Parameter

from mslt.errors import MsltError

if TYPE_CHECKING:
    import pandas as pd

    from mslt.table import LifeTable


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def given(flags: Any) -> dict[str, Any]:
    """Return the fields of a dataclass of flags that differ from their defaults."""
    values = {field: getattr(flags, field.name) for field in fields(flags)}
    return {field.name: value for field, value in values.items() if value != field.default}


@Parameter(name="*", group=Group("What to report", sort_key=1))
@dataclass(frozen=True)
class Query:
    """What to report.

    Parameters
    ----------
    measure
        expectancy, share, table, prevalence, risk, episodes, first-entry, last-exit, death, sd,
        distribution, reward, sensitivity, and more: an unknown name lists them all.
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
    discount
        For rewards: the yearly rate of discount, such as 0.03.
    quantiles
        For --measure distribution, as in 0.1,0.5,0.9.
    resolution
        The step, in years, in which a distribution is counted. Default: exact, or 0.25 at most.
    exit_to
        For --measure last-exit: count only moves to these states.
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
    discount: float | None = None
    quantiles: str | None = None
    resolution: float | None = None
    exit_to: str | None = None
    level: float | None = None
    contrast: str | None = None
    versus: str | None = None
    ratio: bool = False
    adjusted: str | None = None

    def __post_init__(self) -> None:
        compares = given(self).keys() & {"contrast", "versus", "ratio", "adjusted"}
        if compares and not (self.contrast and self.versus):
            raise MsltError("A contrast needs two groups, as in --contrast sex=f --versus sex=m.")
        if self.ratio and self.adjusted:
            raise MsltError("--ratio and --adjusted ask for different things. Choose one.")

    def only(
        self, what: str, allowed: Collection[str], further: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Return the flags given, here and in `further`; refuse those that `what` would ignore."""
        flags = given(self) | {n: v for n, v in further.items() if v is not None and v is not False}
        for name in flags:
            if name not in allowed:
                raise MsltError(f"{flag_of(name)} does not apply to {what}. Leave it out.")
        return flags

    def answer(self, table: "LifeTable", **further: Any) -> "pd.DataFrame":
        from mslt.table import answer

        return answer(table, given(self) | further)
