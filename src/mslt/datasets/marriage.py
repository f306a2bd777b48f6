"""Invented rates that depend on the time since the last marriage or divorce."""

from math import exp

import pandas as pd

LONGEST_DURATION = 15


def durations() -> pd.DataFrame:
    rows: list[tuple[int, int | None, str, str, float]] = []
    for age in range(18, 91):
        death = 0.0003 * exp(0.085 * (age - 18))
        courtship = exp(-(((age - 29) / 14) ** 2))
        rows.append((age, None, "single", "married", 0.09 * courtship))
        rows.append((age, None, "single", "dead", 1.2 * death))
        for years in range(min(age - 18, LONGEST_DURATION) + 1):
            divorce = 0.004 + 0.015 * (years + 0.5) * exp(-(years + 0.5) / 4)
            remarriage = (0.02 + 0.15 * courtship) * exp(-years / 6)
            rows.append((age, years, "married", "divorced", divorce))
            rows.append((age, years, "married", "dead", death))
            rows.append((age, years, "divorced", "married", remarriage))
            rows.append((age, years, "divorced", "dead", 1.3 * death))
    frame = pd.DataFrame(rows, columns=["age", "duration", "from", "to", "rate"])
    return frame.astype({"duration": "Int64"}).round({"rate": 6})
