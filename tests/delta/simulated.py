"""Simulated histories at known rates, as spells and as visits."""

import numpy as np
import pandas as pd
from scipy import special

from support import frame

STATES, SEXES = np.array(["healthy", "disabled", "dead"]), np.array(["f", "m"])
RATES = np.array([[[0, 0.10, 0.04], [0.20, 0, 0.14]], [[0, 0.08, 0.07], [0.18, 0, 0.20]]])
MIX, YEARS = {"healthy": 0.75, "disabled": 0.25}, 8
TABLE = {"by": "sex", "ages": f"70:{69 + YEARS}", "close": "stop"}
DESIGN = {"weight": "weight", "strata": "stratum", "cluster": "cluster"}
BY_DURATION = {"max_duration": 2, "duration_in": "disabled", "first_spell": "zero"}
REWARDS = frame("from,to,reward\ndisabled,,30\nhealthy,disabled,8")


def simulate(random, size, likeness):
    """Return spells at constant rates, with late entry and censoring.

    The people of a cluster share part of each normal score. That leaves each one's law as it is.
    """
    cluster = np.arange(size) // 10

    def chances():
        own, shared = random.standard_normal((2, size))
        return special.ndtr(np.sqrt(likeness) * shared[cluster] + np.sqrt(1 - likeness) * own)

    sex, age = np.arange(size) % 2, 70.0 + random.integers(1, 4, size) * (random.random(size) < 0.3)
    last = np.minimum(age + random.integers(4, 14, size), 70 + YEARS)
    state, weight, parts = 1 * (chances() < MIX["disabled"]), random.uniform(0.5, 2, size), []
    people = {"id": np.arange(size), "sex": SEXES[sex], "cluster": cluster, "stratum": cluster % 5}
    while (is_seen := (state < 2) & (age < last)).any():
        rates = RATES[sex, state % 2]
        end = (age - np.log(chances()) / rates.sum(axis=1)).round(6) + 1e-6
        to = np.where(chances() * rates.sum(axis=1) < rates[:, 2], 2, 1 - state % 2)
        spell = {"age_start": age, "age_end": np.minimum(end, last), "from": STATES[state]}
        spell["to"] = np.where(end < last, STATES[to], None)
        parts.append(pd.DataFrame(people | spell).assign(weight=weight, last=last)[is_seen])
        age, state = end, np.where(is_seen, to, state)
    return pd.concat(parts).sort_values(["id", "age_start"], ignore_index=True)


def visits(spells, dated):
    """Return everyone's state on each birthday, and their death: dated, or at the next one."""
    ages = spells.merge(pd.DataFrame({"age": 70.0 + np.arange(YEARS + 1)}), how="cross")
    is_last = (ages["age"] == ages["age_end"]) & ages["to"].isna()
    seen = ages[(ages["age_start"] <= ages["age"]) & ((ages["age"] < ages["age_end"]) | is_last)]
    died = spells[spells["to"] == "dead"]
    died = died.assign(age=died["age_end"] if dated else np.ceil(died["age_end"]), state="dead")
    rows = pd.concat([seen.assign(state=seen["from"]), died]).sort_values(["id", "age"])
    return rows[["id", "sex", "age", "state", *DESIGN.values()]]
