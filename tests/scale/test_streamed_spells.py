"""Streamed spells must give what the same rows give in memory."""

import numpy as np
import pandas as pd
import pytest

import mslt
from mslt.inputs.streaming import partitioning
from mslt.stats.contacts import DIED, Contacts

from support import noted, years

pytestmark = pytest.mark.usefixtures("small_parts")
AGES = {"ages": "70:90", "width": 5}
DRAWS = {"draws": 20, "seed": 1}


@pytest.fixture(scope="module")
def spells():
    """Simulated spells, shuffled, with repeats, breaks, instants and weights of 0."""
    rows = mslt.datasets.load("spells").astype({"from": str, "to": str, "sex": str})
    is_later = rows.duplicated("id")
    rows = rows[~(is_later & (rows.index % 40 == 0))].copy()
    is_brief = (rows["id"] % 90 == 0) & (rows["to"] == "dead")
    rows.loc[is_brief & ~rows["id"].duplicated(keep=False), "age_end"] = rows["age_start"]
    rows = rows.assign(w=rows["id"] % 7 / 2, region=rows["id"] % 4, area=rows["id"] % 52 // 4)
    rows = rows.assign(year=1930 + rows["id"] % 9 + rows["age_start"])
    return pd.concat([rows, rows[::50]]).sample(frac=1, random_state=1)


def both(rows, path, **settings):
    (rows.to_csv if path.suffix == ".csv" else rows.to_parquet)(path, index=False)
    return [mslt.from_spells(path, stream=stream, **settings) for stream in (True, False)]


def assert_same(streamed, whole):
    assert noted(streamed.notes, "was streamed in")
    assert {n for n in streamed.notes if "was streamed in" not in n} == set(whole.notes)
    assert streamed.details.keys() == whole.details.keys()
    for name, frame in whole.details.items():
        pd.testing.assert_frame_equal(streamed.details[name], frame, rtol=1e-8, obj=name)
    pd.testing.assert_frame_equal(streamed.expectancy(), whole.expectancy(), rtol=1e-6)


@pytest.mark.parametrize(
    "settings",
    [
        {"by": "sex", "width": 2},
        pytest.param({"close": "stop", "width": 5, "weight": "w", **DRAWS}, marks=pytest.mark.slow),
        {"by": "sex", "total": "sex", "strata": "region", "cluster": "area", **AGES, **DRAWS},
        {"interval": "delta", "by": "sex", **AGES},
        pytest.param(
            {"interval": "delta", "strata": "region", "where": "sex=male", "weight": "w", **AGES},
            marks=pytest.mark.slow,
        ),
        {"interval": "delta", "cluster": "area", "where": "area<9", **AGES},
        pytest.param(
            {"max_duration": 5, "sparse": "nearest", **AGES, **DRAWS}, marks=pytest.mark.slow
        ),
        {"year": "year", "periods": "2000,2015,2040", "follow_up_end": 95, "sparse": "nearest"},
        pytest.param(
            {"by": "region", "smooth": True, "keep_going": True, "suppress": 5, **AGES, **DRAWS},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_shuffled_file_gives_the_same_table(spells, tmp_path, settings):
    assert_same(*both(spells, tmp_path / "spells.parquet", **settings))


@pytest.mark.slow
def test_text_with_dates(spells, tmp_path):
    born = pd.Timestamp("1930-01-01") + pd.to_timedelta(spells["id"] % 900, "D")
    dates = {
        f"date_{end}": born + pd.to_timedelta((spells[f"age_{end}"] * 365.25).round(), "D")
        for end in ("start", "end")
    }
    rows = spells[["id", "from", "to"]].assign(birth=born, **dates)
    assert_same(*both(rows, tmp_path / "spells.csv", follow_up_end="2025-01-01", **AGES))


@pytest.mark.slow
def test_parts_may_lack_groups_moves_and_spells(spells, tmp_path, monkeypatch):
    monkeypatch.setattr(partitioning, "PART_ROWS", 12)
    rows = spells[spells["id"] <= 90]
    settings = {"by": "sex", "weight": "w", "width": 10, "ages": "80:90", "sparse": "nearest"}
    assert_same(*both(rows, tmp_path / "spells.parquet", **settings, **DRAWS))


def test_by_hand(tmp_path, monkeypatch):
    # Thirty people live 2 years and die, and thirty are followed for 4: 30 deaths in 180 years.
    monkeypatch.setattr(partitioning, "PART_ROWS", 20)
    rows = [(n, 60, 62 + 2 * (n % 2), "alive", ["dead", ""][n % 2]) for n in range(60)]
    path = tmp_path / "spells.csv"
    pd.DataFrame(rows, columns=["id", "age_start", "age_end", "from", "to"]).to_csv(path)
    assert years(mslt.from_spells(path, stream=True, ages="60:60")) == pytest.approx(6)


def test_an_overlap_gets_the_same_message(spells, tmp_path, cli):
    longest = spells[spells["age_end"] - spells["age_start"] > 5][:1]
    rows = pd.concat([spells, longest.assign(age_start=longest["age_start"] + 1)])
    rows.to_csv(path := tmp_path / "spells.csv", index=False)
    streamed, whole = cli("spells", path, "--stream"), cli("spells", path)
    assert streamed.refused("overlap", f"{len(rows) + 1}")
    assert streamed.err == whole.err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--method aalen-johansen", "a step for the age"),
        ("--smooth --weight w", "--smooth needs all the rows"),
        ("--frequency region", "--frequency needs all the rows"),
    ],
)
def test_what_cannot_be_streamed_is_refused(spells, tmp_path, cli, flags, words):
    spells.to_parquet(path := tmp_path / "spells.parquet")
    assert cli("spells", path, "--stream", *flags.split()).refused("cannot be streamed", words)


def test_thinned_intervals_keep_their_totals_and_their_spread():
    random = np.random.default_rng(1)
    age, start, length = random.uniform(50, 90, 60_000), *random.exponential(3, (2, 60_000))
    every = Contacts(age, start, length, (age > 85) * DIED, np.ones(60_000)).merged()
    few = every.thinned(3000)
    assert len(few.times) <= 3000 < len(every.times)
    assert (few.deaths, few.times.sum()) == pytest.approx((every.deaths, 60_000))
    assert few.between(2.0, np.inf) == pytest.approx(every.between(2.0, np.inf), rel=0.1)
