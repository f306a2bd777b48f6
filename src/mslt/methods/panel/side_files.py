"""What a panel takes from other files: mortality, and the timing of moves by age."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mslt import phrases
from mslt.arrays import Floats
from mslt.core.survival import hazard
from mslt.errors import MsltError
from mslt.inputs.grid import Grid
from mslt.inputs.groups import Input, inputs
from mslt.inputs.mortality import (
    LifeTableOptions,
    LifeTables,
    Matching,
    describe_placing,
    read_life_tables,
)
from mslt.inputs.profiles import Profile
from mslt.inputs.states import DEAD, States, check_no_deaths
from mslt.inputs.timing import Timing, TimingOption, read_timing
from mslt.io.reading import Data, read_side_file
from mslt.io.sheet import Sheet
from mslt.methods.panel.pairs import Pairs
from mslt.methods.panel.predictors import value_of
from mslt.methods.panel.sample import PanelTerms, StepSample
from mslt.methods.panel.steps import AGE_ROUNDING
from mslt.notes import except_for
from mslt.phrases import fold, listing, number


@dataclass(frozen=True)
class SideFiles:
    """The timing as given, any life tables, and any `times` as `_read_times` returns them."""

    timing: Timing
    life: LifeTables | None
    times: pd.DataFrame | None

    def states(self, own: States) -> States:
        """Return a table's states: outside mortality adds one to the panel's."""
        return _with_deaths(own, self.life)

    def default_ages(self, pairs: Pairs) -> tuple[float, float]:
        oldest = pairs.oldest if self.life is None else self.life.column("age").max()
        return pairs.step.first_age(pairs.age), max(oldest, pairs.oldest)

    def on_grid(
        self, profiles: Sequence[Profile], grid: Grid, states: States
    ) -> tuple[Floats | None, Floats | None, Floats | None]:
        """Return each profile's probabilities (A,) of dying and years (A, S, S + K) before moves.

        The years come with the life table's ax, and then without. Each is None where no file gives
        any, and the years are NaN where they are not given.
        """
        years = None if self.times is None else _times_on_grid(self.times, profiles, grid, states)
        if self.life is None:
            return None, years, years
        exact = None if years is None else years.copy()
        cells = self.life.require(_values(profiles, self.life.cells.columns, "--mortality"))
        self.life.check_cover(cells, grid.ages[0], grid.edges[-1])
        placed = {
            cell: self.life.tables[cell].as_steps(grid.edges, grid.close == "open")
            for cell in set(cells)
        }
        dying, ax = np.array([placed[cell] for cell in cells]).swapaxes(0, 1)
        if not np.isnan(ax).all():
            if years is None:
                years = np.full((*ax.shape, len(states.living), len(states.names)), np.nan)
            years[..., -1] = np.where(np.isnan(years[..., -1]), ax[..., None], years[..., -1])
        return dying, years, exact

    def record(self) -> dict[str, Any]:
        life, mortality = self.life, None
        if life is not None:
            rows, widths = life.rows, life.rows["width"]
            hazards = np.where(
                np.isinf(widths), rows["mx"], hazard(life.column("qx"), life.column("width"))
            )
            mortality = life.cells.iloc[rows["cell"]].reset_index(drop=True)
            mortality = mortality.assign(age=rows["age"], end=rows["age"] + widths, hazard=hazards)
        return {
            **self.timing.record(),
            "mortality": mortality,
            "mortality_rows": None if life is None else life.rows,
            "time_in_origin": self.times,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "SideFiles":
        life, frame, rows = None, record["mortality"], record.get("mortality_rows")
        if frame is not None:
            keys = _keys_of(frame)
            if rows is None:
                widths, hazards = frame["end"] - frame["age"], frame["hazard"]
                cell = frame.groupby(keys, sort=False).ngroup() if keys else 0
                rows = frame[["age"]].assign(
                    cell=cell,
                    width=widths,
                    qx=-np.expm1(-hazards * widths),
                    mx=hazards,
                    repeats=True,
                )
            life = LifeTables.of(
                frame.loc[~rows["cell"].duplicated(), keys].reset_index(drop=True), rows
            )
        return cls(Timing.from_record(record), life, record["time_in_origin"])


def read_side_files(
    sample: StepSample,
    terms: PanelTerms,
    life: Sheet | None,
    given: LifeTableOptions,
    timing: TimingOption,
    time_in_origin: Data | None,
) -> tuple[SideFiles, tuple[Input, ...]]:
    """Also returns all the files behind the fit."""
    pairs, sheets, tables, times = sample.pairs, [sample.pairs.sheet], None, None
    if life is not None:
        tables = _read_mortality(life, pairs, sample.covariates[list(terms.covariates)], given)
        sheets.append(life)
    states = _with_deaths(pairs.states, tables)
    if time_in_origin is not None:
        sheets.append(read_side_file("--time-in-origin", time_in_origin))
        times = _read_times(sheets[-1], terms.covariates, states, pairs.step.years)
    return SideFiles(read_timing(timing, states), tables, times), (
        *inputs(*sheets),
        *sample.survey.inputs,
    )


def _with_deaths(states: States, life: LifeTables | None) -> States:
    return states if life is None else replace(states, absorbing=(*states.absorbing, DEAD))


def _read_mortality(
    life: Sheet, pairs: Pairs, covariates: pd.DataFrame, given: LifeTableOptions
) -> LifeTables:
    check_no_deaths(life, pairs.states, pairs.origin[pairs.origin != pairs.destination])
    tables = read_life_tables(life, covariates, given).in_terms_of(covariates)
    # Without ax, the timing within a step is the panel's own.
    life.notes[:] = except_for(life.notes, "no-ax")
    by = f", by {listing(tables.cells.columns)}," if len(tables.cells.columns) else ""
    life.add(describe_placing(life.name, [tables]))
    life.note(
        "outside-mortality",
        f"Mortality{by} is the same in every state, and taken as known. The model is for those who "
        "survive the step.",
    )
    return tables


def _keys_of(frame: pd.DataFrame) -> list[str]:
    """Return the columns before `age`, which are covariates."""
    return list(frame.columns[: list(frame.columns).index("age")])


def _values(profiles: Sequence[Profile], names: Collection[str], flag: str) -> pd.DataFrame:
    values = {name: [value_of(profile, name, flag) for profile in profiles] for name in names}
    return pd.DataFrame(values, index=range(len(profiles)))


def _times_on_grid(
    frame: pd.DataFrame, profiles: Sequence[Profile], grid: Grid, states: States
) -> Floats:
    """Return the years (profiles, A, S, S + K) before each move; NaN where none are given."""
    flag, keys = "--time-in-origin", _keys_of(frame)
    cells = frame[keys].drop_duplicates() if keys else frame[keys][:1]
    matching = Matching({key: key for key in keys})
    own = matching.find(frame, cells)
    years = np.full((len(cells), len(grid.ages), len(states.living), len(states.names)), np.nan)
    row, age = np.nonzero(np.abs(frame["age"].to_numpy()[:, None] - grid.ages) < AGE_ROUNDING)
    found = frame.iloc[row]
    years[own[row], age, found["from"], found["to"]] = found["years"]
    wanted = _values(profiles, keys, flag)
    places = matching.find(wanted, cells)
    for group in wanted[places < 0].head(1).to_dict("records"):
        known = "; ".join(f"{key} {listing(frame[key].unique())}" for key in keys)
        raise MsltError(f"{flag} has no rows for {phrases.pairs(group)}. It has: {known}.")
    if not np.isin(places, own[row]).all():
        raise MsltError(f"{flag} has none of the table's ages. Check it, and --ages.")
    return years[places]


def _read_times(
    sheet: Sheet, covariates: Sequence[str], states: States, step: float
) -> pd.DataFrame:
    """Return shared covariates, then `age`, `from` and `to` (as codes) and `years`."""
    sheet.require("age", "from", "to", "time_in_origin")
    keys = [name for name in covariates if sheet.has(name)]
    frame = pd.DataFrame({**{name: sheet.values(name) for name in keys}, "age": sheet.ages().start})
    for role, names in (("from", states.living), ("to", states.names)):
        labels, places = sheet.labels(role), {fold(name): at for at, name in enumerate(names)}
        frame[role] = np.array([*(places.get(fold(n), -1) for n in labels.names), -1])[labels.codes]
        sheet.refuse(frame[role].to_numpy() < 0, role, f"is not one of: {listing(names)}.")
    sheet.refuse(frame.duplicated().to_numpy(), "age", "repeats a move. Keep one row for each.")
    years = sheet.numbers("time_in_origin")
    sheet.refuse(
        (years < 0) | (years > step + 1e-6),
        "time_in_origin",
        f"is not within a step of {number(step)}. Give the years before the move.",
    )
    frame = frame.assign(years=years).dropna().reset_index(drop=True)
    return frame.astype(dict.fromkeys(frame.select_dtypes("category"), str))
