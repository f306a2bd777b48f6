"""Life tables from the input files of Calhoun's program DDMSLT."""

import math
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mslt import commands, options
from mslt.core.parallel import Client, takes_client
from mslt.errors import MsltError
from mslt.inputs.groups import Input
from mslt.inputs.states import DEAD
from mslt.io.ddmslt import CODES, Parameters, read_parameters, read_vector
from mslt.io.reading import read
from mslt.methods.durations.table import from_durations
from mslt.notes import except_for
from mslt.phrases import count, number
from mslt.table import LifeTable

# By `data`: the files of moves and of deaths, and the column that they fill.
FILES = {1: ("m", "d", "events"), 2: ("mr", "dr", "rate"), 3: ("mp", "dp", "probability")}


@commands.entry_of(commands.DDMSLT)
@takes_client
def from_ddmslt(
    model: str | os.PathLike[str],
    *,
    method: options.PersonYears | None = None,
    close: options.Close | None = None,
    sparse: options.Sparse | None = None,
    per: float | None = None,
    draws: int = 0,
    seed: int | None = None,
    level: float = 0.95,
    jobs: int | None = None,
    client: Client = None,
) -> LifeTable:
    """Build a table by age and duration from DDMSLT's parameters and vector files."""
    given = read_parameters(Path(model))
    rows, sources = _rows(given, per)
    sheet = replace(read(rows), name=sources, unit="entry")
    if not given.last and close is None:
        sheet.note(
            "closing",
            f"last = 0: years past {number(given.a1 + given.ages * given.width)} are left out.",
        )
    if given.data == 3 and given.last and close is None:
        sheet.note(
            "closing",
            "For probabilities the original takes no account of `last`, so years past "
            f"{number(given.a1 + given.ages * given.width)} are left out. To repeat the last step "
            "until all have died, add --close open.",
        )
    sheet.note(
        "layout",
        f"DDMSLT input: {CODES['data'][given.data]}, with deaths {CODES['deaths'][given.deaths]}. "
        "The radix gives the starting mix; --cohort-size radix puts a full table on its scale.",
    )
    names, mask = given.names, [(0, 0)] if _is_lone(given) else given.mask
    table = from_durations(
        sheet,
        method=method or (None if given.data == 3 else "linear"),
        keep=[(names[origin], names[destination]) for origin, destination in mask],
        sparse=sparse,
        radix={(name, 0): amount for name, amount in zip(names, given.radix, strict=True)},
        close=close or ("open" if given.last and given.data != 3 else "stop"),
        absorbing=[DEAD],
        per=per,
        draws=draws,
        seed=seed,
        level=level,
        jobs=jobs,
    )
    data = table._data
    if _is_lone(given):
        data = replace(data, notes=tuple(except_for(data.notes, "keep-duration", "no-events")))
    files = tuple(Input(*each) for each in given.hashes.items())
    return LifeTable(replace(data, method=f"ddmslt, {data.traits[-1]}", inputs=files))


def _is_lone(model: Parameters) -> bool:
    """Say whether the only state has durations, but no vector that depends on them."""
    return (model.n1, model.n2) == (0, 1) and model.deaths != 3


def _rows(model: Parameters, per: float | None) -> tuple[pd.DataFrame, str]:
    """Return the vectors as tidy rows, moves first, and the names of their files."""
    moves_file, deaths_file, column = FILES[model.data]
    n1, n2, ages, durations = model.n1, model.n2, model.ages, model.durations
    size, cells = n1 + n2, durations * (durations + 1) // 2 + durations * (ages - durations)
    most = (per or 1) + 1e-6 if model.data == 3 else math.inf

    def vector(stem: str, what: str, by_age: int, by_duration: int) -> np.ndarray:
        parts = [f"{count(by_age, what)} x {count(ages, 'age')}"] if by_age else []
        if by_duration:
            parts.append(
                f"{count(by_duration, what)} x {cells:,} cells by age and duration (D(D+1)/2 + "
                f"D(A-D), with A = {ages} ages and D = {durations} durations)"
            )
        length = by_age * ages + by_duration * cells
        return read_vector(model, stem, length, " + ".join(parts) or "it has no moves", most)

    moves = vector(moves_file, "move", n1 * (size - 1), n2 * (size - 1))
    counts = {1: ("schedule", 1, 0), 2: ("state", size, 0), 3: ("state", n1, n2)}
    deaths = vector(deaths_file, *counts[model.deaths])

    age, duration = np.nonzero(np.arange(durations) <= np.arange(ages)[:, None])
    by_age = pd.DataFrame({"age": np.arange(ages), "duration": np.nan})
    by_duration = pd.DataFrame({"age": age, "duration": duration})

    def laid_out(pairs: list[tuple[str, str]], timed: tuple[str, ...]) -> pd.DataFrame:
        parts = [
            (by_duration if origin in timed else by_age).assign(**{"from": origin, "to": to})
            for origin, to in pairs
        ]
        return pd.concat(parts, ignore_index=True)

    plain, timed = model.names[:n1], model.names[n1:]
    blocks = ((plain, plain), (plain, timed), (timed, timed), (timed, plain))
    pairs = [(i, j) for origins, targets in blocks for i in origins for j in targets if i != j]
    dying = [(name, DEAD) for name in ([""] if model.deaths == 1 and size > 1 else model.names)]
    parts = [laid_out(pairs, timed)] if pairs else []
    rows = pd.concat([*parts, laid_out(dying, timed if model.deaths == 3 else ())])
    rows = rows.reset_index(drop=True).assign(**{column: np.append(moves, deaths)})
    if model.data == 1:
        people = laid_out([(name, "") for name in model.names], timed).drop(columns="to")
        rows = _with_exposure(rows, people.assign(exposure=vector("p", "state", n1, n2)))
    rows["age"] = np.round(model.a1 + rows["age"] * model.width, 9)
    rows["duration"] = np.round(rows["duration"] * model.width, 9)
    if model.data == 1:
        for _, row in rows[(rows["events"] > 0) & (rows["exposure"] == 0)].head(1).iterrows():
            at = "" if np.isnan(row["duration"]) else f", duration {number(row['duration'])},"
            raise MsltError(
                f"{model.path.with_name('p.dat')}: {row['from'] or 'the population'} at age "
                f"{number(row['age'])}{at} has nobody, but has moves to {row['to']}. Check the "
                "order of the vectors."
            )
    if _is_lone(model):
        # With no move by duration, only rows for staying can give the state its durations.
        nothing = {1: {"events": 0.0, "exposure": 1.0}, 2: {"rate": 0.0}, 3: {}}[model.data]
        staying = (laid_out([(timed[0], timed[0])], timed)).assign(**nothing)
        staying["age"] = np.round(model.a1 + staying["age"] * model.width, 9)
        staying["duration"] = np.round(staying["duration"] * model.width, 9)
        rows = pd.concat([rows, staying], ignore_index=True)
    name = f"{model.path.with_name(moves_file)}.dat followed by {deaths_file}.dat"
    return rows.assign(width=model.width), name


def _with_exposure(rows: pd.DataFrame, people: pd.DataFrame) -> pd.DataFrame:
    """Give each row its population: of its cell, its whole state, or everyone of its age."""
    in_state = people.groupby(["age", "from"], as_index=False)["exposure"].sum()
    everyone = people.groupby("age", as_index=False)["exposure"].sum().assign(**{"from": ""})
    known = pd.concat([people.dropna(subset="duration"), in_state, everyone])
    return rows.merge(known, how="left", on=["age", "duration", "from"])
