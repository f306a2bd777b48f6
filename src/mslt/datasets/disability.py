"""Example files made from the monthly disability model of Lièvre, Brouard and Heathcote (2003).

The coefficients are the published ones, as quoted by Riffe et al. (2024). Every person in these
files is simulated.
"""

from functools import cache

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints

STATES = np.array(["healthy", "disabled", "dead"])
HEALTHY, DISABLED, DEAD = range(3)
SEXES = np.array(["male", "female"])

# Log odds of a move against staying, in one month: intercept, age, female, age by female.
COEFFICIENTS = {
    (HEALTHY, DISABLED): (-11.9, 0.0853, -2.4, 0.0316),
    (HEALTHY, DEAD): (-11.9, 0.0812, 3.0, -0.0472),
    (DISABLED, HEALTHY): (-1.4, -0.0358, -0.2, 0.001),
    (DISABLED, DEAD): (-5.4, 0.0207, -2.5, 0.0249),
}
PEOPLE, MONTHS = 4000, 120


def monthly_probabilities(age: Floats, female: Floats | int) -> Floats:
    """Return (..., 3, 3) for ages (...), with the origin in rows."""
    odds = np.tile(np.eye(3), (*np.shape(age), 1, 1))
    for move, (intercept, slope, shift, tilt) in COEFFICIENTS.items():
        odds[(..., *move)] = np.exp(intercept + slope * age + female * (shift + tilt * age))
    return odds / odds.sum(axis=-1, keepdims=True)


def probabilities() -> pd.DataFrame:
    ages = np.arange(70, 111)
    monthly = np.array([monthly_probabilities(ages * 1.0, female) for female in (0, 1)])
    yearly = np.linalg.matrix_power(monthly, 12)[..., :DEAD, :]
    cells = pd.MultiIndex.from_product(
        [SEXES, ages, STATES[:DEAD], STATES], names=["sex", "age", "from", "to"]
    )
    return pd.DataFrame({"probability": yearly.ravel().round(10)}, index=cells).reset_index()


def rates() -> pd.DataFrame:
    cell = ["sex", "age", "from"]
    months = _person_months()
    events = months.groupby([*cell, "to"]).size().unstack(fill_value=0)
    exposure = (events.sum(axis=1) / 12).round(2).rename("exposure")
    frame = events.stack().rename("events").reset_index().join(exposure, on=cell)
    return frame[frame["from"] != frame["to"]].reset_index(drop=True)


def prevalence() -> pd.DataFrame:
    months = _person_months()
    cell = ["sex", "age"]
    surveyed = (months["from"] == "disabled")[months["month"] == 0]
    survey = surveyed.groupby([months[name] for name in cell]).agg(prevalence="mean", n="size")
    deaths = (months["to"] == "dead").groupby([months[name] for name in cell])
    vital = pd.DataFrame({"deaths": deaths.sum(), "population": (deaths.size() / 12).round(2)})
    return survey.round(4).join(vital).reset_index()


def rewards() -> pd.DataFrame:
    rows = [("healthy", "", 2_000), ("disabled", "", 30_000), ("healthy", "disabled", 8_000)]
    return pd.DataFrame(rows, columns=["from", "to", "reward"])


def care_policy() -> pd.DataFrame:
    rows = [
        ("disabled", "", 24_000, "arrears", 12, "care"),
        ("healthy", "", 500, "start", None, "expenses"),
        ("healthy", "disabled", 300, "", None, "expenses"),
    ]
    frame = pd.DataFrame(rows, columns=["from", "to", "reward", "paid", "frequency", "state"])
    return frame.astype({"frequency": "Int64"})


def panel() -> pd.DataFrame:
    frame = _interviews(np.tile(np.arange(0, MONTHS + 1, 12), (PEOPLE, 1)), dated_deaths=False)
    return frame.astype({"age": int})


def visits() -> pd.DataFrame:
    gaps = np.random.RandomState(2).randint(14, 31, (PEOPLE, 5))
    gaps[:, 0] = 0
    return _interviews(gaps.cumsum(axis=1), dated_deaths=True)


def spells() -> pd.DataFrame:
    first_age, female, paths = _histories()
    ends = (paths[:, 1:] != paths[:, :-1]) | (np.arange(MONTHS) == MONTHS - 1)
    person, month = np.nonzero(ends & (paths[:, :-1] != DEAD))
    origin, destination = paths[person, month], paths[person, month + 1]
    start = np.where(np.diff(person, prepend=-1) == 0, np.roll(month + 1, 1), 0)
    return pd.DataFrame(
        {
            "id": person + 1,
            "sex": SEXES[female[person]],
            "age_start": (first_age[person] + start / 12).round(4),
            "age_end": (first_age[person] + (month + 1) / 12).round(4),
            "from": STATES[origin],
            "to": np.where(origin == destination, "", STATES[destination]),
        }
    )


@cache
def _histories() -> tuple[Ints, Ints, Ints]:
    """Return each person's first age, sex, and state in each month (PEOPLE, MONTHS + 1)."""
    # NumPy keeps RandomState's stream fixed, so the files are the same everywhere.
    random = np.random.RandomState(1)
    first_age = 70 + (25 * random.random_sample(PEOPLE) ** 1.5).astype(np.int64)
    female = random.randint(2, size=PEOPLE).astype(np.int64)
    paths = np.empty((PEOPLE, MONTHS + 1), dtype=np.int64)
    paths[:, 0] = random.random_sample(PEOPLE) < 0.05 * np.exp(0.09 * (first_age - 70))
    for month in range(MONTHS):
        probabilities = monthly_probabilities(first_age + month / 12, female * 1.0)
        below = probabilities[np.arange(PEOPLE), paths[:, month]].cumsum(axis=1)[:, :DEAD]
        paths[:, month + 1] = (random.random_sample((PEOPLE, 1)) >= below).sum(axis=1)
    return first_age, female, paths


def _person_months() -> pd.DataFrame:
    first_age, female, paths = _histories()
    person, month = np.nonzero(paths[:, :-1] != DEAD)
    return pd.DataFrame(
        {
            "sex": SEXES[female[person]],
            "age": np.minimum((first_age[person] + month // 12) // 5 * 5, 90),
            "month": month,
            "from": STATES[paths[person, month]],
            "to": STATES[paths[person, month + 1]],
        }
    )


def _interviews(months: Ints, dated_deaths: bool) -> pd.DataFrame:
    """Return the rows of people seen in `months` (PEOPLE, waves), up to the wave after death."""
    first_age, female, paths = _histories()
    states = np.take_along_axis(paths, months, axis=1)
    person, wave = np.nonzero((states == DEAD).cumsum(axis=1) <= 1)
    month = months[person, wave]
    if dated_deaths:
        month = np.minimum(month, (paths != DEAD).sum(axis=1)[person])
    return pd.DataFrame(
        {
            "id": person + 1,
            "sex": SEXES[female[person]],
            "age": (first_age[person] + month / 12).round(4),
            "state": STATES[states[person, wave]],
        }
    )
