"""Small invented tables, one for each method and closing rule."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest

import mslt

from support import frame

STATES = ["a", "b", "c"]
RADIX = {"a": 0.6, "b": 0.3, "c": 0.1}
COMBINE = {"bc": ["b", "c"]}
SETS = {"a": ["a"], "b": ["b"], "c": ["c"], "bc": ["b", "c"], "total": STATES}
AGES = (60, 62, 64, 66)
KINDS = ("exponential", "linear", "ax", "single-move", "steps", "timed")
BY_DURATION = ("duration rates", "duration linear", "duration steps")
CLOSES = ("open", "die", "stop")
# Each kind with one closing rule; the other pairs run with the slow tests.
SOME_TABLES = list(zip(KINDS + BY_DURATION, CLOSES + CLOSES[::-1] + CLOSES, strict=True))
ALL_TABLES = [
    pytest.param(*pair, marks=() if pair in SOME_TABLES else pytest.mark.slow)
    for pair in product(KINDS + BY_DURATION, CLOSES)
]


def moves(kind="exponential", groups=("f",)):
    """Three living states and two causes of death, with every move possible."""
    random = np.random.default_rng(5)
    durations = [0, 2, 4] if kind in BY_DURATION else [np.nan]
    cells = [
        (group, age, duration, origin, destination)
        for group in groups
        for age in AGES
        for origin in STATES
        for duration in (durations if origin != "a" else [np.nan])
        for destination in [*STATES, "x", "y"]
        if origin != destination
    ]
    rows = pd.DataFrame(cells, columns=["sex", "age", "duration", "from", "to"])
    value = "probability" if kind in ("steps", "timed", "duration steps") else "rate"
    rows[value] = random.uniform(0.02, 0.2, len(rows))
    if kind == "timed":
        rows["time_in_origin"] = random.uniform(0.1, 1.9, len(rows))
    if kind == "ax":
        rows["ax"] = np.repeat(random.uniform(0.7, 1.2, len(rows) // 4), 4)
    return rows if kind in BY_DURATION else rows.drop(columns="duration")


def build(rows, kind, close, **settings):
    settings = {"radix": RADIX, "absorbing": "x,y", "close": close, **settings}
    if rows["sex"].nunique() > 1:
        settings["by"] = "sex"
    if kind in BY_DURATION:
        method = {"method": "linear"} if kind == "duration linear" else {}
        return mslt.from_durations(rows, keep="b:c", **method, **settings)
    if "probability" in rows:
        return mslt.from_probabilities(rows, **settings)
    return mslt.from_rates(rows, method="linear" if kind == "ax" else kind, **settings)


@cache
def table(kind, close, groups=("f",)):
    return build(moves(kind, groups), kind, close)


def illness(onset=0.1, recovery=0.0, healthy_death=0.05, ill_death=0.2, ages=(50,), **settings):
    """The same rates at every age, for ever."""
    rows = frame(f"""
        from,to,rate
        healthy,ill,{onset}
        ill,healthy,{recovery}
        healthy,dead,{healthy_death}
        ill,dead,{ill_death}
    """)
    rows = pd.concat([rows.assign(age=age) for age in ages])
    return mslt.from_rates(rows, **{"radix": {"healthy": 1}, "per": 1, **settings})


def values(result, index, column="value", **labels):
    """Return the values of the rows with these labels, indexed by other columns."""
    for name, label in labels.items():
        result = result[result[name] == label]
    found = result.set_index(index)[column]
    assert len(found)
    assert found.index.is_unique
    return found
