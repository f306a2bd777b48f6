"""R's files. Those in r/ were written by R itself, with r/remake.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mslt
from mslt import MsltError
from mslt.io.reading import read

from support import noted, years

R = Path(__file__).with_name("r")
SEVERAL, SPECIAL = R / "several.RData", R / "special.RData"
LIFE = pd.DataFrame({"age": [90, 91, 92], "qx": [0.2, 0.25, 1]})
# Steps begun well, less half of the last, and then those begun ill.
FROM_WELL = 1 / 0.15 - 0.5 + 0.1 / 0.15 / 0.3


def cells(path, **reading):
    rows = mslt.read_table(path, **reading).astype(object)
    return rows.where(rows.notna(), None).to_dict("list")


@pytest.mark.parametrize("name", ["one.RData", "data_table.rds", "workspace.RData"])
def test_the_only_table_is_found_among_other_objects(name):
    assert_frame_equal(mslt.read_table(R / name), LIFE)


def test_one_of_several_tables_is_chosen_and_nothing_is_evaluated(cli):
    assert cli("rates", SEVERAL).refused("--sheet", "life, moves", "fit/tables/women")
    assert cli("rates", SEVERAL, "--sheet", "wipe").refused("no table 'wipe'")
    for sheet in ("life", 1, "fit/tables/men", "men"):
        assert years(mslt.from_rates(SEVERAL, sheet=sheet)) == pytest.approx(0.5 + 0.8 + 0.6)


@pytest.mark.parametrize(
    ("path", "reading", "start"),
    [
        (SEVERAL, {"sheet": "moves"}, "well"),
        (SEVERAL, {"sheet": "named"}, "well"),
        (SEVERAL, {"sheet": "by_age", "values": "probability"}, "well"),
        (SPECIAL, {"sheet": "bare"}, "1"),
    ],
)
def test_matrices_and_arrays_of_transitions(path, reading, start):
    assert years(mslt.from_probabilities(path, **reading), start) == pytest.approx(FROM_WELL)


def test_other_matrices_are_as_r_prints_them():
    assert cells(SPECIAL, sheet="square") == {"V1": [0, 1], "V2": [0.2, 1]}
    flags = {"column": "age=#1", "across": "year", "values": "qx", "where": "year=2020"}
    assert years(mslt.from_rates(SEVERAL, sheet="by_year", **flags)) == pytest.approx(1.4)


def test_a_ratetable_has_rates_per_day():
    table = mslt.from_rates(SPECIAL, sheet="daily", where="sex=male")
    assert years(table) == pytest.approx((1 - np.exp(-0.1)) / 0.1 + np.exp(-0.1) / 0.2)
    assert noted(table.notes, "per day", "365.25")


def test_kinds_of_column():
    assert cells(R / "kinds.rds") == {
        "id": ["9007199254740993", "9007199254740992", None],
        "text": ["dépendant", "âgé", None],
        "spelled": [1, None, 3],
        "yes": ["TRUE", None, "FALSE"],
        "sex": ["m", None, "f"],
        "asked": ["no", "yes", None],
        "school": ["high", "low", None],
        "born": ["1945-06-30", None, "2000-01-01"],
        "seen": ["2010-01-01", "2010-03-25", None],
        "stata": ["well", "ill", None],
        "spss": [12, None, 8],
        "pair.time": [1, 2, 3],
        "pair.status": [0, 1, 1],
    }


def test_factors_and_haven_keep_what_they_declare():
    path = R / "kinds.rds"
    assert cells(path, where="school>=mid")["school"] == ["high"]
    assert cells(path, where="stata=2")["stata"] == ["ill"]
    assert read(path).levels("sex") == ("f", "m", "x")
    notes = mslt.read_table(path).attrs["notes"]
    assert noted(notes, "1 of .r ('refused')")
    assert noted(notes, "1 of 99 ('no answer')")


def test_times_without_a_zone_keep_their_day():
    found = cells(SPECIAL, sheet="clocks")
    assert found.pop("parts") == ["2010-01-01", "1945-06-30", None]
    assert list(found) == ["Berlin", "Auckland", "Los_Angeles", "hours"]
    assert list(found.values()) == [["2010-01-01", "2010-07-01", None]] * 4
    notes = mslt.read_table(SPECIAL, sheet="clocks").attrs["notes"]
    assert noted(notes, "'Berlin'", "local midnights")
    assert noted(notes, "'hours'", "off by one day")


def test_rdata_alone_reads_the_same(tmp_path):
    """Our parser replaces private methods of rdata's, so a new release may part the two."""
    random = np.random.default_rng(1)
    texts = pd.Series(random.choice(["well", "ill", "très malade"], 200), dtype=object)
    rows = pd.DataFrame({"x": random.normal(size=200), "n": np.arange(200), "state": texts})
    rdata.write_rda(tmp_path / "a.rda", {"a": [1, "b"], "rows": rows})
    ours, theirs = mslt.read_table(tmp_path / "a.rda"), rdata.read_rda(tmp_path / "a.rda")["rows"]
    assert_allclose(ours[["x", "n"]], theirs[["x", "n"]].astype(float), rtol=0)
    assert ours["state"].tolist() == theirs["state"].tolist() == texts.tolist()


def test_what_is_refused(tmp_path):
    rdata.write_rds(tmp_path / "vector.rds", np.array([0.2, 0.25]))
    for path, words in {
        tmp_path / "vector.rds": "no data frame, matrix or array",
        R / "ascii.rds": "ascii=TRUE",
        R / "long_sequence.rds": "16,000,000,000 bytes; the limit",
    }.items():
        with pytest.raises(MsltError, match=words):
            mslt.read_table(path)
