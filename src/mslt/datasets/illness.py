"""An invented cohort in which an illness has no recovery, and deaths have two causes."""

import numpy as np
import pandas as pd

from mslt.arrays import Floats

PEOPLE, YEARS_FOLLOWED = 5000, 20.0
# For each move: the rate of women who do not smoke at 65, its log slope by year of age, and the
# rate ratios of men and of smokers.
MOVES = {
    "well": {
        "diabetes": (0.012, 0.02, 1.3, 1.4),
        "circulatory": (0.002, 0.12, 1.8, 2.0),
        "other": (0.006, 0.09, 1.3, 1.7),
    },
    "diabetes": {"circulatory": (0.007, 0.10, 1.5, 2.0), "other": (0.009, 0.09, 1.3, 1.7)},
}


def cohort() -> pd.DataFrame:
    """Return spells of people who enter at ages 50 to 80, some of them already ill."""
    random = np.random.default_rng(19)
    male, smoker = random.random(PEOPLE) < 0.5, random.random(PEOPLE) < 0.25
    age: Floats = (50 + 30 * random.random(PEOPLE) ** 1.5).round(2)
    state = np.where(random.random(PEOPLE) < 0.04 + 0.008 * (age - 50), "diabetes", "well")
    people = {
        "id": np.arange(1, PEOPLE + 1),
        "sex": np.where(male, "male", "female"),
        "smoker": np.where(smoker, "yes", "no"),
    }
    end, spells = age + YEARS_FOLLOWED, []
    for origin, moves in MOVES.items():
        ages = [end]
        for level, slope, of_men, of_smokers in moves.values():
            rate = level * np.exp(slope * (age - 65)) * of_men**male * of_smokers**smoker
            wait = np.log1p(-slope * np.log(random.random(PEOPLE)) / rate) / slope
            ages.append(age + np.maximum(wait, 0.01))
        leaves, to = np.min(ages, axis=0).round(2), np.array(["", *moves])[np.argmin(ages, axis=0)]
        is_here = (state == origin) & (leaves > age)
        stay = {"age_start": age, "age_end": leaves, "from": origin, "to": to}
        spells.append(pd.DataFrame(people | stay)[is_here])
        age, state = np.where(is_here, leaves, age), np.where(is_here, to, state)
    rows = pd.concat(spells).sort_values(["id", "age_start"], ignore_index=True)
    return rows.assign(to=rows["to"].mask(rows["to"] == ""))
