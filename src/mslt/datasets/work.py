"""An invented labour force survey, in which people retire later from year to year."""

import numpy as np
import pandas as pd

from mslt.arrays import Floats

STATES = np.array(["working", "unemployed", "retired"])
YEARS = np.array([2000, 2005, 2010, 2015, 2020])
PEOPLE, FIRST_AGE, AGES = 12_000, 50, 20
FIRST_MIX = np.array([0.82, 0.12, 0.06])
# Log odds of a transition against staying: for men of 60 in 2010, then by year of age, by
# calendar year, for women, and for women by calendar year.
COEFFICIENTS = {
    (0, 1): (-3.0, 0.0, 0.0, 0.1, 0.0),
    (0, 2): (-2.5, 0.25, -0.03, 0.4, -0.025),
    (1, 0): (-1.2, -0.08, 0.0, -0.1, 0.0),
    (1, 2): (-1.5, 0.22, -0.03, 0.3, 0.0),
    (2, 0): (-3.3, -0.1, 0.0, 0.0, 0.0),
    (2, 1): (-4.0, -0.1, 0.0, 0.0, 0.0),
}


def probabilities(age: int, year: Floats, female: Floats) -> Floats:
    """Return (people, 3, 3) for one year of age, with the origin in rows."""
    odds = np.tile(np.eye(3), (len(year), 1, 1))
    for (origin, to), (level, by_age, by_year, shift, tilt) in COEFFICIENTS.items():
        trend = (by_year + tilt * female) * (year - 2010)
        odds[:, origin, to] = np.exp(level + by_age * (age - 60) + shift * female + trend)
    return odds / odds.sum(axis=-1, keepdims=True)


def steps() -> pd.DataFrame:
    """Return each person's state at two interviews. Nobody who has died is interviewed."""
    random = np.random.RandomState(5)
    year, female = random.choice(YEARS, PEOPLE), random.randint(2, size=PEOPLE)
    people, seen = np.arange(PEOPLE), random.randint(AGES, size=PEOPLE)
    paths = [random.choice(3, PEOPLE, p=FIRST_MIX)]
    for age in range(FIRST_AGE, FIRST_AGE + AGES):
        below = probabilities(age, year * 1.0, female * 1.0)[people, paths[-1]].cumsum(axis=1)
        paths.append((random.random_sample((PEOPLE, 1)) >= below[:, :2]).sum(axis=1))
    states = STATES[np.array(paths)]
    return pd.DataFrame(
        {
            "id": people + 1,
            "sex": np.where(female, "female", "male"),
            "year": year,
            "age": FIRST_AGE + seen,
            "from": states[seen, people],
            "to": states[seen + 1, people],
        }
    )
