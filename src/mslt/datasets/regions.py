"""Invented migration between three regions, with the age pattern of Rogers and Castro."""

from math import exp

import pandas as pd

AGES = range(0, 90, 5)
# People at age 0, and mortality relative to the country's.
REGIONS = {"city": (50_000, 0.95), "coast": (30_000, 0.9), "hills": (20_000, 1.15)}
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
