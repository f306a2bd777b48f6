"""Warnings that every fitted model gives for input that is valid but probably not meant."""

import numpy as np
import pytest

import mslt
from mslt.io.cells import suspect_codes

from support import years


def fit(kind, formula, change=lambda rows: rows, **settings):
    if kind == "cross-section":
        return mslt.fit_cross_section(
            change(mslt.datasets.load("nmes1988")),
            mortality=mslt.datasets.load("us_qx_1988_sex_race").query("race == 'white'"),
            formula=formula,
            state="adl",
            unhealthy="limited",
            match="gender=sex",
            draws=0,
            **settings,
        )
    function, name = (mslt.fit_panel, "panel") if kind == "panel" else (mslt.fit_hazards, "visits")
    rows = change(mslt.datasets.load(name).query("id <= 600"))
    return function(rows, formula, draws=0, **settings)


def warns(result, words):
    return any(note.startswith("Warning") and words in note for note in result.notes)


def with_schooling(rows):
    return rows.assign(school=np.where(rows["id"] % 40, rows["id"] % 19, 99))


KINDS = ["panel", "hazards", "cross-section"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_table_that_stops_ageing_inside_the_data(kind):
    model, words = fit(kind, "age"), "nobody grows older than 80"
    short, whole = model.life_table(ages="70:80"), model.life_table(ages="70:99")
    assert years(short) > years(whole) + 1
    assert warns(short, words)
    assert not warns(whole, "nobody grows older")
    for close in ("open", "stop", "die"):
        assert not warns(model.life_table(ages="70:80", close=close), words)


@pytest.mark.parametrize("kind", ["panel", "hazards"])
def test_a_model_without_age_may_end_anywhere(kind):
    assert not warns(fit(kind, "sex").life_table(ages="70:80"), "nobody grows older")


@pytest.mark.parametrize("kind", KINDS)
def test_a_code_for_no_answer_in_a_covariate(kind):
    assert warns(fit(kind, "age + school", with_schooling), "add --missing school=99.")
    assert not warns(fit(kind, "age + school", with_schooling, missing="school=99"), "no answer")


def test_a_streamed_file_gets_the_same_warning(tmp_path):
    path = tmp_path / "panel.parquet"
    with_schooling(mslt.datasets.load("panel").query("id <= 600")).to_parquet(path)
    assert warns(mslt.fit_panel(path, "age + school", draws=0, stream=True), "school=99.")


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([0, 7, 8, 9, 18, 98, 99], [98, 99]),
        ([1, 2, 9], [9]),
        ([-9, -8, -1, 0, 52_000.5, np.nan], [-9, -8]),
        ([-9999, -3.5, 4.25], [-9999]),
        # Ages, a score out of ten, and a change that may well be negative.
        ([50, 96, 97, 99], []),
        (range(10), []),
        ([-9, -4, 0, 12], []),
        ([0, 9], []),
        ([np.nan], []),
    ],
)
def test_codes_stand_apart_from_the_other_values(values, codes):
    assert suspect_codes(np.array(values, dtype=float)) == codes
