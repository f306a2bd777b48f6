"""Flags for life-course measures, and for changing a table before it is reported."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Group, Parameter

from mslt.cli.query import Query, flag_of, given
from mslt.errors import MsltError

if TYPE_CHECKING:
    import pandas as pd

    from mslt.table import LifeTable

# Flags that mean nothing without one of some others.
NEEDS = {
    "split": ("decompose",),
    "what_if_ages": ("what_if", "delete_cause"),
    "with_baseline": ("what_if", "delete_cause"),
    "simulate_as": ("simulate",),
    "simulate_every": ("simulate",),
    "simulate_seed": ("simulate",),
}
READING = "calibrate_"
RARE = Parameter(show=False)


@Parameter(name="*", group=Group("Decomposition, scenarios and simulation", sort_key=2))
@dataclass(frozen=True)
class LifeCourse:
    """Explaining, changing and simulating a table.

    Parameters
    ----------
    decompose
        Split the gap between --contrast and --versus by age, move and starting mix.
    split
        What --decompose splits by: age, move, or age,move (default).
    what_if
        Multiply a move's rate, as in healthy:disabled=0.8 or all:dead=0.9. Repeatable.
    what_if_ages
        The exact ages at which the change starts and stops, as in 70:80 or 70:. Default: all.
    delete_cause
        Absorbing states that nobody enters any more.
    with_baseline
        Keep the unchanged table too, as scenario=baseline beside scenario=changed.
    calibrate
        Scale mortality by age to match this life table. --measure calibration compares the two.
    calibrate_where
        As --where, for the --calibrate file. So too --calibrate-column, -sheet, -exposure,
        -missing, -header, -separator, -decimal and -encoding.
    simulate
        Report this many simulated lives for each group, in place of a measure.
    simulate_as
        The form of simulated lives. Default: panel.
    simulate_every
        Years between the waves of a simulated panel. Default: the table's intervals.
    simulate_seed
        Makes simulated lives repeatable. Default: the table's seed, or random and noted.
    """

    decompose: bool = False
    split: str | None = None
    what_if: list[str] | None = None
    what_if_ages: str | None = None
    delete_cause: str | None = None
    with_baseline: bool = False
    calibrate: str | None = None
    calibrate_where: list[str] | None = None
    calibrate_column: Annotated[list[str] | None, RARE] = None
    calibrate_sheet: Annotated[str | None, RARE] = None
    calibrate_exposure: Annotated[str | None, RARE] = None
    calibrate_missing: Annotated[str | None, RARE] = None
    calibrate_header: Annotated[int | None, RARE] = None
    calibrate_separator: Annotated[str | None, RARE] = None
    calibrate_decimal: Annotated[str | None, RARE] = None
    calibrate_encoding: Annotated[str | None, RARE] = None
    simulate: int | None = None
    simulate_as: Literal["panel", "spells"] | None = None
    simulate_every: float | None = None
    simulate_seed: int | None = None

    def __post_init__(self) -> None:
        flags = given(self)
        for name in flags:
            needed = ("calibrate",) if name.startswith(READING) else NEEDS.get(name)
            if needed and not flags.keys() & needed:
                wanted = " or ".join(map(flag_of, needed))
                raise MsltError(f"{flag_of(name)} needs {wanted}. Add it, or leave this out.")
        if self.decompose and self.simulate is not None:
            raise MsltError("--decompose and --simulate ask for different things. Choose one.")

    def change(self, table: "LifeTable") -> "LifeTable":
        """Calibrate first, so that a scenario starts from the calibrated table."""
        if self.calibrate is not None:
            own = {n.removeprefix(READING): v for n, v in given(self).items() if READING in n}
            table = table.calibrate(self.calibrate, **own)
        if self.what_if is None and self.delete_cause is None:
            return table
        return table.what_if(
            self.what_if,
            ages=self.what_if_ages,
            delete_cause=self.delete_cause,
            with_baseline=self.with_baseline,
        )

    def answer(self, table: "LifeTable", query: Query, **further: Any) -> "pd.DataFrame":
        if self.simulate is not None:
            settings = query.only("--simulate", ("at", "until"), further)
            form, every, seed = self.simulate_as or "panel", self.simulate_every, self.simulate_seed
            return table.simulate(self.simulate, form, every=every, seed=seed, **settings)
        if not self.decompose:
            return query.answer(table, **further)
        if query.contrast is None:
            raise MsltError("--decompose needs two groups, as in --contrast sex=f --versus sex=m.")
        allowed = ("contrast", "versus", "at", "until", "combine", "level")
        query.only("--decompose", allowed, further)
        return query.answer(table, decompose=True, split=self.split)
