"""Schedules from outside the panel: mortality, and the timing of moves by age."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.errors import MsltError, warn
from mslt.io.mortality import read_mortality
from mslt.io.sheet import Sheet
from mslt.models.averaging import Member
from mslt.models.histories import DEATH
from mslt.models.panel.steps import ROUNDING
from mslt.models.profiles import Profile
from mslt.phrases import fold, listing, number, pairs
from mslt.results.data import Grid
from mslt.tables.states import States

DEAD = "dead"


def value_of(profile: Profile, name: str, needs: str) -> Any:
    """Return a covariate that a profile must fix, since what `needs` it cannot be averaged."""
    if name not in profile.fixed and not isinstance(profile, Member):
        raise MsltError(f"{needs} depends on {name}. Add --by {name}, a --profile, or --average.")
    return profile.rows[name].iloc[0]


def read_hazards(
    life: Sheet, covariates: Sequence[str], states: States, left: Collection[int]
) -> pd.DataFrame:
    """Return the covariates that the file shares with the model, then `age`, `end` and `hazard`.

    `left` are the states that someone in the panel leaves.
    """
    # A state that people leave may be called D for disabled.
    ends = [name for code, name in enumerate(states.names) if code not in left]
    if DEAD in map(fold, states.names) or not set(DEATH).isdisjoint(map(fold, ends)):
        raise MsltError(
            "The panel has deaths of its own, which would count twice. Leave out --mortality; or, "
            f"if none of {listing(ends or states.names)} is death, use another name."
        )
    if states.absorbing:
        life.note(
            warn(
                f"Outside mortality is added to the panel's moves to {listing(states.absorbing)}. "
                "If those are deaths they count twice: leave out --mortality."
            )
        )
    keys = [name for name in covariates if life.has(name)]
    notes = len(life.notes)
    table = read_mortality(life, keys)
    # Timing within a step is the panel's own, whatever the file's ax.
    life.notes[notes:] = [note for note in life.notes[notes:] if "no ax" not in note]
    closed = -np.log1p(-table["qx"].clip(upper=1 - 1e-15)) / table["width"]
    frame = table[[*keys, "age"]].assign(
        end=table["age"] + table["width"], hazard=closed.where(table["width"] < np.inf, table["mx"])
    )
    life.note(
        f"Mortality is from {life.name}{f', by {listing(keys)}' if keys else ''}: the same in "
        "every state, and taken as known. The model is for those who survive the step."
    )
    return _plain(frame)


def dying(hazards: pd.DataFrame, profiles: Sequence[Profile], grid: Grid) -> Floats:
    """Return the probability (profiles, A) of dying in each step."""
    edges = np.append(grid.ages, grid.ages[-1] + grid.widths[-1])

    def chances(rows: pd.DataFrame) -> Floats:
        starts, ends, hazard = (rows[name].to_numpy() for name in ("age", "end", "hazard"))
        if edges[0] < starts[0] - ROUNDING or edges[-1] > ends[-1] + ROUNDING:
            raise MsltError(
                f"--mortality covers ages {number(starts[0])} to {number(ends[-1])}, but the table "
                f"runs from {number(edges[0])} to {number(edges[-1])}. Change --ages."
            )
        lived = np.clip(edges[:, None], starts, ends) - starts
        return -np.expm1(-np.diff(lived @ hazard))

    return _for_profiles(hazards, profiles, "--mortality", chances)


def read_times(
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
    return _plain(frame.assign(years=years).dropna())


def times(frame: pd.DataFrame, profiles: Sequence[Profile], grid: Grid, states: States) -> Floats:
    """Return the years (profiles, A, S, S + K) before each move; NaN where none are given."""

    def spread(rows: pd.DataFrame) -> Floats:
        years = np.full((len(grid.ages), len(states.living), len(states.names)), np.nan)
        row, age = np.nonzero(np.abs(rows["age"].to_numpy()[:, None] - grid.ages) < ROUNDING)
        if not len(row):
            raise MsltError("--time-in-origin has none of the table's ages. Check it, and --ages.")
        found = rows.iloc[row]
        years[age, found["from"], found["to"]] = found["years"]
        return years

    return _for_profiles(frame, profiles, "--time-in-origin", spread)


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.astype(dict.fromkeys(frame.select_dtypes("category"), str)).reset_index(drop=True)


def _for_profiles(
    frame: pd.DataFrame,
    profiles: Sequence[Profile],
    flag: str,
    make: Callable[[pd.DataFrame], Floats],
) -> Floats:
    """Apply `make` to each profile's rows of a frame whose columns before `age` are covariates."""
    keys = list(frame.columns[: list(frame.columns).index("age")])
    folded = {key: frame[key].map(fold).to_numpy() for key in keys}
    groups = [tuple(value_of(profile, key, flag) for key in keys) for profile in profiles]
    made = {}
    for group in dict.fromkeys(groups):
        chosen = np.ones(len(frame), dtype=bool)
        for key, value in zip(keys, group, strict=True):
            chosen &= folded[key] == fold(value)
        if not chosen.any():
            known = "; ".join(f"{key} {listing(frame[key].unique())}" for key in keys)
            wanted = pairs(dict(zip(keys, group, strict=True)))
            raise MsltError(f"{flag} has no rows for {wanted}. It has: {known}.")
        made[group] = make(frame[chosen])
    return np.array([made[group] for group in groups])
