"""One small table of every kind, from age 60, with the living states a, b and c. All simulated."""

import atexit
import shutil
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from life_course.cases import BY_DURATION, KINDS, RADIX, STATES, moves, table

import mslt

LIFE = pd.DataFrame({"age": [60, 62, 64, 66], "qx": [0.1, 0.15, 0.2, 0.4]})
ENDS = {"absorbing": "x,y"}


@cache
def lives(form):
    rows = moves()
    slower = rows.assign(rate=rows["rate"] / np.where(rows["to"].isin(STATES), 2, 4))
    truth = mslt.from_rates(slower.drop(columns="sex"), radix=RADIX, **ENDS)
    found = truth.simulate(500, form, until=68, seed=1)
    return found.assign(rich=found["id"] % 2)


@cache
def model(name, **settings):
    if name.startswith("hazards"):
        embedded = {"embedded": 6} if name == "hazards embedded" else {}
        return mslt.fit_hazards(lives("panel"), "1", draws=0, **embedded, **ENDS)
    formula = "duration" if name == "panel by duration" else "rich"
    return mslt.fit_panel(lives("panel"), formula, draws=0, **ENDS, **settings)


def _survey():
    return lives("panel").query("state in @STATES and age < 68")[["age", "state"]]


def reopened(life):
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = Path(folder) / "table.mslt"
    life.save(path)
    return mslt.load(path)


@cache
def any_table(kind, close="open"):
    """The last interval starts at 66. A table that stops does so between 67 and 68."""
    if kind in KINDS + BY_DURATION:
        return table(kind, close)
    if kind.startswith("saved "):
        return reopened(any_table(kind.removeprefix("saved "), close))
    if kind.startswith(("panel", "hazards")):
        name, more = kind.removesuffix(" averaged"), {"average": kind.endswith("averaged")}
        return model(name).life_table(ages="60:66", radix=RADIX, close=close, **more)
    if kind == "spells":
        return mslt.from_spells(lives("spells"), ages="60:66", width=2, close=close, **ENDS)
    if kind == "aalen-johansen":
        return mslt.from_spells(lives("spells"), ages="60:66", width=2, method=kind, **ENDS)
    if kind == "birth-death":
        return mslt.birth_death(moves().drop(columns="sex"), radix=RADIX, close=close, **ENDS)
    assert kind == "sullivan"
    return mslt.sullivan(_survey(), mortality=LIFE, close=close)


FITTED = ("panel", "panel averaged", "panel by duration", "hazards", "hazards embedded", "spells")
SAVED = ("saved steps", "saved timed", "saved duration steps", "saved panel averaged")
WITH_MOVES = (*KINDS, *BY_DURATION, *FITTED, "aalen-johansen", *SAVED)
WITHOUT_MOVES = ("sullivan", "birth-death", "saved sullivan", "saved birth-death")
EVERY_KIND = WITH_MOVES + WITHOUT_MOVES
