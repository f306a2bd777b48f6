import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import mslt
from mslt import datasets


@pytest.fixture(autouse=True)
def _no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def scaled(labels, factors):
    """Simulated counts for each row of `labels`, with every rate multiplied by its factor."""
    rows = labels.assign(factor=factors).merge(datasets.load("rates"), how="cross")
    return rows.assign(events=(rows["events"] * rows.pop("factor")).round())


@pytest.fixture(scope="session")
def years():
    """36 groups, whose rates fall with education and over time."""
    levels = {"education": ["low", "medium", "high"], "year": range(1995, 2025, 5)}
    labels = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    counts = scaled(labels, np.linspace(1.3, 0.7, 18))
    return mslt.from_rates(counts, by="sex,education,year", draws=20, seed=1)


@pytest.fixture(scope="session")
def areas():
    """900 groups: 450 areas, whose rates rise with their number, by sex."""
    labels = pd.DataFrame({"area": [f"Saint-Martin-des-Champs {n}" for n in range(450)]})
    return mslt.from_rates(scaled(labels, np.geomspace(0.5, 5, 450)), by="area,sex")


@pytest.fixture(scope="session")
def survey():
    """A cross-section, which identifies only the rows of the whole population."""
    model = mslt.fit_cross_section(
        datasets.load("nmes1988"),
        state="adl",
        unhealthy="limited",
        mortality=datasets.load("us_qx_1988_sex_race"),
        match="gender=sex,afam=race",
        match_values="afam=yes:black+no:white",
        formula="age + gender + afam + school",
        draws=100,
        seed=1,
    )
    profiles = ["afam=no,means=afam:no,label=white", "afam=yes,means=afam:yes,label=black"]
    return model.life_table([*profiles, "afam=yes,means=afam:no,label=adjusted"], by="gender")
