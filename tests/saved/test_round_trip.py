"""A loaded table answers, and refuses, as the original does."""

import dataclasses
import json
import pickle
import re
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest

import mslt
from mslt import MsltError, datasets
from mslt.core import birth_death, cohorts, durations, log_linear, mixtures, schedules, splitting
from mslt.results import data
from mslt.results import summaries as links
from mslt.saved import archive, tables
from mslt.saved.values import Decoder, Encoder

from support import frame, years

PANEL = {"id": "id", "age": "age", "state": "state"}


def rates(**settings):
    return mslt.from_rates(datasets.load("rates"), by="sex", **settings)


def panel(formula="age + sex", **settings):
    return mslt.fit_panel(datasets.load("panel"), formula, **PANEL, **settings)


def shared_mortality():
    prevalence = datasets.load("prevalence")
    deaths = prevalence.query("sex == 'male'")[["age", "deaths", "population"]]
    return mslt.sullivan(prevalence[["sex", "age", "prevalence", "n"]], mortality=deaths, by="sex")


def two_grids():
    rows = datasets.load("rates").query("sex == 'female' or age < 90")
    return mslt.from_rates(rows, by="sex", close="die", draws=5, seed=1)


TABLES = {
    "rates": lambda: rates(draws=300, seed=1),
    "two grids": two_grids,
    "probabilities": lambda: mslt.from_probabilities(
        datasets.load("probabilities"), by="sex", timing="healthy:dead=0.2"
    ),
    "durations": lambda: mslt.from_durations(datasets.load("durations"), radix="single"),
    "birth-death": lambda: mslt.birth_death(datasets.load("rates"), by="sex"),
    "sullivan": shared_mortality,
    "aalen-johansen": lambda: mslt.from_spells(
        datasets.load("spells").head(400), method="aalen-johansen", draws=3, seed=1
    ),
    "averaged": lambda: panel().life_table(average=True, draws=4, seed=1),
    "what-if": lambda: rates(draws=4, seed=1).what_if("healthy:disabled=0.5", with_baseline=True),
}


def reloaded(original, tmp_path):
    original.save(tmp_path / "saved.mslt")
    return mslt.load(tmp_path / "saved.mslt")


def assert_same(first, second, *question, method="measure", **settings):
    """Both give one frame, or one error."""
    try:
        expected = getattr(first, method)(*question, **settings)
    except MsltError as error:
        with pytest.raises(MsltError, match=f"^{re.escape(str(error))}$"):
            getattr(second, method)(*question, **settings)
        return
    found = getattr(second, method)(*question, **settings)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-10)
    assert found.attrs == expected.attrs


@pytest.mark.parametrize("name", TABLES)
def test_a_loaded_table_gives_the_same_answers(name, tmp_path, monkeypatch):
    # One group to a part, so that answers are put together from several.
    monkeypatch.setattr(tables, "PART_CELLS", 1)
    table = TABLES[name]()
    loaded = reloaded(table, tmp_path)
    assert (loaded.notes, loaded.states) == (table.notes, table.states)
    assert loaded.details.keys() == table.details.keys()
    for key, detail in table.details.items():
        pd.testing.assert_frame_equal(
            loaded.details[key], detail, check_dtype=False, check_index_type=False
        )
    assert len(loaded.expectancy()) > 0
    assert_same(table, loaded, "expectancy", "all", level=0.8)
    assert_same(table, loaded, "expectancy", until=80)
    for measure in ("table", "transitions", "duration-expectancy", "counts"):
        assert_same(table, loaded, measure)
    assert_same(table, loaded, "sex=female", "sex=male", method="contrast")


def test_draws_are_numbers_in_the_file_and_need_no_seed(tmp_path, monkeypatch):
    table = rates(draws=20, seed=1)
    expected, loaded = table.expectancy(), reloaded(table, tmp_path)
    monkeypatch.setattr(np.random, "default_rng", None)
    (tmp_path / "saved.mslt").unlink()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(loaded)).expectancy(), expected)


def test_the_same_table_is_the_same_bytes_even_after_loading(tmp_path):
    for name in ("a", "b"):
        rates(draws=20, seed=1).save(tmp_path / f"{name}.mslt")
    assert (tmp_path / "a.mslt").read_bytes() == (tmp_path / "b.mslt").read_bytes()
    loaded = mslt.load(tmp_path / "a.mslt")
    assert_same(loaded, reloaded(loaded, tmp_path), "expectancy")
    with pytest.raises(MsltError, match="is an input"):
        loaded.save(tmp_path / "a.mslt")


GAPS = """
    g,age,from,to,rate
    x,0,a,dead,0.1
    x,0,b,dead,
    x,5,a,dead,0.1
    x,5,b,dead,0.2
    x,10,a,dead,0.1
    x,10,b,dead,0.2
    y,0,a,dead,0.1
    y,0,b,dead,
    y,5,a,dead,0.1
    y,5,b,dead,0.2
    y,10,a,dead,
    y,10,b,dead,0.2
"""


@pytest.mark.parametrize("times", [1, 2])
def test_gaps_are_honoured_after_loading(tmp_path, times):
    table = loaded = mslt.from_rates(frame(GAPS), by="g", radix="a")
    for turn in range(times):
        loaded.save(tmp_path / f"{turn}.mslt")
        loaded = mslt.load(tmp_path / f"{turn}.mslt")
    # Nobody is in b, so its gap only costs its own rows; the second gap of y is the one to name.
    with pytest.raises(MsltError, match="age 10"):
        loaded.expectancy()
    assert list(loaded.expectancy(until=10).query("start == 'b'")["state"]) == ["a", "a"]
    for settings in ({}, {"until": 10}, {"at": 5, "until": 10}):
        assert_same(table, loaded, "expectancy", **settings)


def test_gaps_in_a_duration_table_are_honoured_after_loading(tmp_path):
    rows = datasets.load("durations").query("age < 30")
    rows.loc[(rows["age"] == 25) & (rows["duration"] == 2), "rate"] = np.nan
    table = mslt.from_durations(rows, radix="single")
    loaded = reloaded(table, tmp_path)
    with pytest.raises(MsltError, match="25"):
        loaded.expectancy()
    assert years(loaded, until=24) == years(table, until=24)
    assert_same(table, loaded, "expectancy")


def test_a_large_table_is_saved_and_asked_in_bounded_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "HELD_BYTES", 0)
    rows = datasets.load("rates").query("sex == 'male'")
    rows = rows.merge(pd.DataFrame({"g": range(60)}), how="cross")
    table = mslt.from_rates(rows, by="g", draws=1000, seed=1, jobs=1)
    tracemalloc.start()
    try:
        loaded = reloaded(table, tmp_path)
        found = loaded.contrast("g=3", "g=58")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    stored = sum(member.file_size for member in zipfile.ZipFile(tmp_path / "saved.mslt").filelist)
    assert peak < stored / 2
    pd.testing.assert_frame_equal(found, table.contrast("g=3", "g=58"))

    sent = pickle.dumps(loaded)
    assert len(sent) < stored / 50
    rates().save(tmp_path / "saved.mslt")
    with pytest.raises(MsltError, match="has changed"):
        pickle.loads(sent)


MODELS = {
    "panel": lambda: panel("ns(age, df=2) + sex", interval="bootstrap", draws=10, seed=1),
    "cross-section": lambda: mslt.fit_cross_section(
        datasets.load("nmes1988").rename(columns={"gender": "sex"}),
        "age + sex + school",
        mortality=datasets.load("us_qx_2014_sex"),
        match="sex",
        state="adl",
        unhealthy="limited",
        draws=10,
        seed=1,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_model_makes_the_same_tables(name, tmp_path):
    model = MODELS[name]()
    loaded = reloaded(model, tmp_path)
    assert type(loaded) is type(model)
    assert repr(loaded) == repr(model)
    assert "<table>" in loaded._repr_html_()
    tables = (each.life_table(by="sex", ages="75:95", draws=10, seed=1) for each in (model, loaded))
    assert_same(*tables, "expectancy", "all")


def test_show_asks_the_saved_table_or_makes_new_ones_from_its_model(cli, tmp_path):
    source, saved = tmp_path / "panel.csv", tmp_path / "fit.mslt"
    rows = datasets.load("panel")
    rows.assign(id="person-" + rows["id"].astype(str)).to_csv(source, index=False)
    fit = ("panel", source, "--formula", "age + sex", "--draws", 20, "--seed", 1)
    first = cli(*fit, "--by", "sex", "--out", saved)
    assert first.status == 0
    assert cli("show", saved) == first
    assert "sex[T.male]" in cli("show", saved, "--measure", "coefficients").out
    other = ("--profile", "sex=male", "--ages", "80:100", "--format", "csv")
    expected = cli(*fit, *other).frame["years"].to_numpy()
    assert cli("show", saved, *other).frame["years"].to_numpy() == pytest.approx(expected)
    assert isinstance(mslt.load(saved), mslt.LifeTable)
    assert len(mslt.load(saved, "model").coefficients) > 0

    with zipfile.ZipFile(saved) as file:
        assert b"person-" not in file.read("mslt.json")
        arrays = [np.load(file.open(name)) for name in file.namelist() if name.endswith(".npy")]
    assert max(max(values.shape) for values in arrays) < rows["id"].nunique() / 4


def test_show_refuses_flags_that_a_saved_table_cannot_heed(cli, tmp_path):
    rates().save(saved := tmp_path / "table.mslt")
    assert cli("show", saved, "--radix", "healthy").refused("no fitted model")
    assert cli("show", saved, "--column", "rate=mx").refused("--column")
    assert cli("show", saved, "--out", saved).refused("is an input")
    with pytest.raises(MsltError, match=r"\.mslt"):
        rates().save(tmp_path / "table.zip")


def test_values_come_back_as_they_went(tmp_path):
    rows = pd.DataFrame({"t": ["é", None], "n": [1.5, np.nan], "i": [1, 2], "b": [True, False]})
    rows["c"] = pd.Categorical(["y", "x"], ["y", "z", "x"])
    plain = {"$array": [1, 0.1 + 0.2, -np.inf, None, "a"], "levels": {1: {"b": True}, 2.5: 2**70}}
    value = [plain, np.arange(6).reshape(2, 3).T, np.array(2.5), rows, pd.DataFrame(index=range(3))]
    with archive.writing(tmp_path / "v.mslt", ()) as writer:
        writer.finish({"value": Encoder(writer)(value)})
    opened = archive.Archive.open(str(tmp_path / "v.mslt"))
    json.dumps(opened.contents, allow_nan=False)
    found = Decoder(opened)(opened.contents["value"])
    assert found[0] == plain
    for array, expected in zip(found[1:3], value[1:3], strict=True):
        np.testing.assert_array_equal(array, expected, strict=True)
    pd.testing.assert_frame_equal(found[3], rows)
    assert len(found[4]) == 3


# A field added to one of these needs a place in the format, or loaded tables would lack it.
SAVED_FIELDS = {
    data.TableData: "method living absorbing groups blocks notes draws interval level seed jobs "
    "traits coefficient_draws sampling order seen_ages covariates people screening "
    # `place` is a connection to a cluster, and is left out on purpose.
    "inputs details links place",
    data.Grid: "ages widths close shown",
    links.ErrorLinks: "sources first second correlations",
    # A table is split only to answer a question: `split`, `final` and `open_rates` are never saved.
    cohorts.MarkovCohort: "schedule radix split",
    cohorts.StationaryCohort: "survivors person_years widths ends open_rates final",
    splitting.SplitDurations: "whole split",
    schedules.RateSchedule: "flows widths close method ax",
    schedules.ProbabilitySchedule: "flows widths close timing dated",
    durations.DurationCohort: "schedule radix",
    durations.DurationSchedule: "flows width close method timed keep restart timing top way_out "
    "dated",
    birth_death.BirthDeathCohort: "rates origin destination widths close radix exposure way_out "
    "split",
    mixtures.MixtureCohort: "members shares",
}


def test_every_field_and_kind_of_cohort_has_a_place_in_the_format():
    for kind, names in SAVED_FIELDS.items():
        assert {field.name for field in dataclasses.fields(kind)} == set(names.split())
    kinds = [cohorts.Cohort]
    for kind in kinds:
        kinds += kind.__subclasses__()
    # These members last only while the draws of an expectancy are worked out.
    assert set(kinds[1:]) <= {*SAVED_FIELDS, log_linear.LogLinearMembers}
