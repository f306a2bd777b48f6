"""Example data: public surveys and life tables, and files derived from one published model."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import pandas as pd

from mslt.datasets import areas, disability, illness, marriage, regions, work
from mslt.errors import MsltError
from mslt.io.writing import atomic, to_csv
from mslt.phrases import choose

__all__ = ["copy", "describe", "load", "names"]

_MODEL = "the disability model of Lièvre, Brouard and Heathcote (2003)"
_CATALOGUE: dict[str, tuple[Callable[[], pd.DataFrame] | None, str]] = {
    "probabilities": (disability.probabilities, f"yearly probabilities derived from {_MODEL}"),
    "rates": (disability.rates, f"events and exposure simulated from {_MODEL}"),
    "rewards": (disability.rewards, "invented costs of care, per year and per move"),
    "care_policy": (disability.care_policy, "an invented long-term-care policy"),
    "prevalence": (disability.prevalence, f"prevalence and deaths simulated from {_MODEL}"),
    "panel": (disability.panel, f"yearly interviews simulated from {_MODEL}"),
    "visits": (disability.visits, f"uneven visits and dated deaths simulated from {_MODEL}"),
    "spells": (disability.spells, f"event histories simulated from {_MODEL}"),
    "cohort": (illness.cohort, "simulated histories of diabetes and death by cause"),
    "work": (work.steps, "a simulated labour force survey, with two interviews a year apart"),
    "durations": (marriage.durations, "invented marriage and divorce rates by age and duration"),
    "regions": (regions.regions, "invented migration between three regions, in five-year groups"),
    "population": (regions.population, "invented women of those regions, with a year's daughters"),
    "census": (regions.census, "invented census counts for them, by region now and five years ago"),
    "region_deaths": (regions.deaths, "invented deaths and population in those regions"),
    "areas": (areas.areas, "deaths and prevalence simulated for 60 invented small areas"),
    "nmes1988": (
        None,
        "US National Medical Expenditure Survey 1987-88, public-use data on people aged 66+; "
        "extract by Deb and Trivedi (1997); income in $10,000",
    ),
    "nhanes": (None, "NHANES 2009-10 (NCHS), public-use data with its survey design"),
    "us_qx_1988_sex_race": (None, "US life tables (NCHS), interpolated between 1980 and 1990"),
    "us_qx_2014_sex": (None, "US life tables for 2014 (NCHS)"),
}


def names() -> list[str]:
    """List the data sets."""
    return list(_CATALOGUE)


def describe(name: str) -> str:
    """Say what a data set is and where it comes from."""
    return _CATALOGUE[choose("The data set", name, names())][1]


def load(name: str) -> pd.DataFrame:
    """Return a data set as a frame."""
    return _built(choose("The data set", name, names())).copy()


@cache
def _built(name: str) -> pd.DataFrame:
    make = _CATALOGUE[name][0]
    return make() if make else pd.read_csv(Path(__file__).parent / "files" / f"{name}.csv")


def copy(folder: str | os.PathLike[str]) -> list[Path]:
    """Write every data set into `folder` as CSV. A file that has been edited is never replaced."""
    contents = {Path(folder) / f"{name}.csv": to_csv(load(name)).encode() for name in names()}
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        taken = [p for p, content in contents.items() if p.exists() and p.read_bytes() != content]
    except OSError as error:
        raise MsltError(f"Cannot write to {folder}: {error.strerror}. Choose another.") from error
    if taken:
        raise MsltError(f"{taken[0]} exists and would be overwritten. Choose an empty folder.")
    # No file takes its place until all are written, so a full disk leaves no part of the set.
    with ExitStack() as written:
        for path, content in contents.items():
            written.enter_context(atomic(path)).write_bytes(content)
    return list(contents)
