"""Simulated deaths and a health survey in 60 invented areas, over three years."""

import numpy as np
import pandas as pd

AREAS, YEARS, SEXES = 60, (2021, 2022, 2023), ("female", "male")
AGES = np.array([0, 1, *range(5, 95, 5)])
LABELS = ["0", "1-4", *(f"{age}-{age + 4}" for age in AGES[2:-1]), "90+"]


def areas() -> pd.DataFrame:
    """Return `area, sex, year, age, deaths, population, prevalence, n`."""
    # The legacy generator gives the same numbers in every version of NumPy.
    random = np.random.RandomState(18)
    widths = np.append(np.diff(AGES), 7)
    middles, is_male = AGES + widths / 2, np.array([0, 1])[:, None, None]
    deprivation, health = random.standard_normal((2, AREAS, 1, 1, 1))
    rates = np.where(AGES == 0, 0.0035, 1e-4 + 1.3e-5 * np.exp(0.102 * middles))
    rates = rates * np.exp(0.4 * is_male + deprivation * (0.35 - 0.003 * middles))
    odds = np.exp(-3.2 + 0.04 * middles - 0.1 * is_male + 0.3 * deprivation + 0.15 * health)
    shares = widths * np.exp(-((middles / 80) ** 6))
    shares = np.broadcast_to(shares / shares.sum(), (AREAS, len(SEXES), len(YEARS), len(AGES)))
    population = np.ceil(np.exp(random.uniform(6.5, 9.8, (AREAS, 1, 1, 1))) * shares)
    surveyed = random.poisson(80 * shares)
    unhealthy = random.binomial(surveyed, odds / (1 + odds))
    labels = [[f"A{area + 1:02}" for area in range(AREAS)], SEXES, YEARS, LABELS]
    cells = pd.MultiIndex.from_product(labels, names=["area", "sex", "year", "age"])
    return cells.to_frame(index=False).assign(
        deaths=random.poisson(population * rates).ravel(),
        population=population.astype(np.int64).ravel(),
        prevalence=(unhealthy / np.where(surveyed > 0, surveyed, np.nan)).round(6).ravel(),
        n=surveyed.ravel(),
    )
