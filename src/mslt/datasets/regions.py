"""Invented migration between three regions, with the age pattern of Rogers and Castro."""

from math import exp, pi, sqrt

import numpy as np
import pandas as pd

from mslt.core.exponential import constant_rates

AGES = range(0, 90, 5)
# People at age 0, and mortality relative to the country's.
REGIONS = {"city": (50_000, 0.95), "coast": (30_000, 0.9), "hills": (20_000, 1.15)}
# The daughters of a woman who lives through the fertile ages in one region.
DAUGHTERS = {"city": 0.8, "coast": 1.0, "hills": 1.25}
# The rate of each move at its peak, in the early twenties.
PEAKS = {
    ("city", "coast"): 0.020,
    ("city", "hills"): 0.008,
    ("coast", "city"): 0.035,
    ("coast", "hills"): 0.006,
    ("hills", "city"): 0.050,
    ("hills", "coast"): 0.018,
}


def regions() -> pd.DataFrame:
    rows = []
    for age in AGES:
        middle = age + 2.5 if age < AGES[-1] else age + 5.5
        dying = 0.004 * exp(-0.6 * middle) + 0.0002 + 0.00003 * exp(0.095 * middle)
        children = 0.45 * exp(-0.1 * middle)
        workers = 1.4 * exp(-0.1 * (middle - 20) - exp(-0.4 * (middle - 20)))
        for origin, (births, frailty) in REGIONS.items():
            exposure = round(5 * births * exp(-((middle / 82) ** 6)))
            rates = {
                destination: peak * (0.08 + children + workers)
                for (start, destination), peak in PEAKS.items()
                if start == origin
            }
            for destination, rate in (rates | {"dead": frailty * dying}).items():
                rows.append((age, origin, destination, round(rate * exposure), exposure))
    return pd.DataFrame(rows, columns=["age", "from", "to", "events", "exposure"])


def deaths() -> pd.DataFrame:
    names = {"from": "region", "events": "deaths", "exposure": "population"}
    rows = regions().query("to == 'dead'").drop(columns="to")
    return rows.rename(columns=names).reset_index(drop=True)


def population() -> pd.DataFrame:
    rows = deaths().drop(columns="deaths")
    timing = np.exp(-(((rows["age"] - 27.5) / 8) ** 2))
    fertility = rows["region"].map(DAUGHTERS) * timing / (8 * sqrt(pi))
    return rows.assign(births=(fertility * rows["population"]).round().astype(int))


def census() -> pd.DataFrame:
    """Move the survivors of each age group on by five years at the rates of `regions`."""
    moves = regions().query("to != 'dead'")
    rates = (moves["events"] / moves["exposure"]).to_numpy().reshape(len(AGES), len(REGIONS), -1)
    flows = np.zeros((len(AGES), len(REGIONS), len(REGIONS)))
    flows[:, ~np.eye(len(REGIONS), dtype=bool)] = rates.reshape(len(AGES), -1)
    # A group spent half of the five years in the one before it; the first was born meanwhile.
    passed = (flows + np.concatenate([0 * flows[:1], flows[:-1]])) / 2
    shares = constant_rates(passed, np.full(len(AGES), 5.0))[0]
    counts = shares * deaths()["population"].to_numpy().reshape(len(AGES), -1, 1)
    cells = pd.MultiIndex.from_product([AGES, REGIONS, REGIONS], names=["age", "from", "to"])
    return pd.DataFrame({"count": counts.ravel().round().astype(int)}, index=cells).reset_index()
