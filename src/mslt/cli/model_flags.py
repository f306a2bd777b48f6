"""Flags that the commands which fit a model share."""

from dataclasses import dataclass
from typing import Annotated, Any

from cyclopts import Group, Parameter

from mslt.cli import flags

Formula = Annotated[
    str | None, Parameter(help='The terms of the model, as in "age + I(age**2) + sex".')
]
Id = Annotated[str, Parameter(help="The column that identifies a person.")]
Age = Annotated[str, Parameter(help="The column of ages.")]
State = Annotated[str, Parameter(help="The column of states.")]
Weight = Annotated[str | None, Parameter(help="The column of sampling weights.")]
Strata = Annotated[str | None, Parameter(help="The column of sampling strata.")]
Cluster = Annotated[str | None, Parameter(help="The column of clusters (primary sampling units).")]


@Parameter(name="*", group=Group("Life tables from the model", sort_key=0))
@dataclass(frozen=True)
class Tables:
    """Which life tables to make from a fitted model.

    Parameters
    ----------
    profile
        Covariate values, as in sex=f,school=12. Repeatable. Covariates left out are held at their
        means; add means=own or means=race:white for a group's means, and label=NAME to name it.
    by
        Covariates for each of whose values to make a table, as in sex,race.
    ages
        The starts of the table's first and last intervals, as in 50:99. It does not filter data.
    draws
        The number of draws behind intervals; 0 for none. Default: 1000.
    """

    profile: list[str] | None = None
    by: str | None = None
    ages: str | None = None
    radix: flags.Radix = None
    close: flags.Close = None
    draws: int | None = None
    seed: flags.Seed = None
    jobs: flags.Jobs = None

    def keywords(self) -> dict[str, Any]:
        """Return the keyword arguments of `life_table`."""
        names = ("by", "ages", "radix", "close", "draws", "seed", "jobs")
        return {"profiles": self.profile} | {name: getattr(self, name) for name in names}


DEFAULTS = Tables()
