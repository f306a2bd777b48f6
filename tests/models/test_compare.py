"""`compare`: when a likelihood-ratio test holds, and what is said when it does not."""

from functools import cache
from pathlib import Path

import ageing_survey
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mslt

from support import frame, noted, warned

FITS = {"spells": mslt.fit_spells, "hazards": mslt.fit_hazards, "panel": mslt.fit_panel}
every_model = pytest.mark.parametrize("kind", FITS)


@cache
def people(kind):
    if kind == "spells":
        rows = ageing_survey.spells(600, 1, clusters=40)
    else:
        deaths = "dated" if kind == "hazards" else "wave"
        rows = ageing_survey.survey(600, 1, clusters=40, deaths=deaths)
    return rows.assign(school=8 + rows["id"] % 9, weight=1 + rows["id"] % 2)


@cache
def fitted(kind, formula, **more):
    return FITS[kind](people(kind), formula, draws=0, **more)


def said(result, *words):
    return noted(result.attrs["notes"], *words)


def test_a_likelihood_ratio_by_hand():
    # Rates of 2/4 and 1/8 against 3/12 for all: twice 2 log 2 + log 1/2.
    rows = frame(
        """
        id,x,age_start,age_end,from,to
        1,1,60,61,alive,dead
        2,1,60,63,alive,dead
        3,0,60,62,alive,dead
        4,0,60,66,alive,
        """
    )
    found = mslt.compare(*(mslt.fit_spells(rows, formula, draws=0) for formula in "1x"))
    chi2, pooled = 2 * np.log(2), 3 * np.log(0.25) - 3
    assert found["AIC"].tolist() == pytest.approx([2 - 2 * pooled, 4 - 2 * pooled - chi2])
    assert found.iloc[1, -4:].tolist() == pytest.approx(
        ["model 1", chi2, 1, stats.chi2.sf(chi2, 1)]
    )


@every_model
def test_each_model_is_tested_against_the_largest_that_it_contains(kind):
    formulas = ["ns(age, df=3) + sex", "age", "I(age - 70) + sex", "age + school"]
    found = mslt.compare(*(fitted(kind, formula) for formula in formulas))
    assert found["against"].tolist() == ["model 3", "", "model 2", "model 2"]
    assert found["df"].fillna(0).tolist() == [8, 0, 4, 4]
    assert not said(found, "Warning")


@every_model
def test_models_that_are_not_nested_get_no_test(kind):
    found = mslt.compare(fitted(kind, "age + school"), fitted(kind, "ns(age, df=3) + sex"))
    assert found["p"].isna().all()
    assert said(found, "special case", "lower AIC")


@every_model
@pytest.mark.parametrize("option", [{"weight": "weight"}, {"cluster": "psu"}, {"penalty": 1}])
def test_weighted_clustered_or_penalised_fits_are_pointed_to_the_wald_test(kind, option):
    small, large = (fitted(kind, formula, **option) for formula in ("age", "age + school"))
    found = mslt.compare(small, large)
    assert found["p"].isna().all()
    assert found["AIC"].notna().all()
    assert said(found, "Warning", "wald-tests")
    assert large.details["wald-tests"]["p"].notna().all()


@every_model
def test_different_data_are_refused(kind):
    rows, model = people(kind), fitted(kind, "age")
    blank = rows.assign(school=rows["school"].mask(rows["id"] < 20))
    ages = [name for name in rows if name.startswith("age")]
    for other in (blank, rows.assign(**(rows[ages] + 1))):
        with pytest.raises(mslt.MsltError, match="different data"):
            mslt.compare(model, FITS[kind](other, "age + school", draws=0))
    shuffled = FITS[kind](rows.sample(frac=1, random_state=1), "age + sex", draws=0)
    assert mslt.compare(model, shuffled)["p"].notna().any()


def test_likelihoods_of_different_kinds_are_refused():
    for other in (fitted("spells", "age"), fitted("hazards", "age", embedded=12)):
        with pytest.raises(mslt.MsltError, match="cannot be compared"):
            mslt.compare(fitted("hazards", "age"), other)


def test_splitting_spells_does_not_change_the_data():
    rows = people("spells")
    middle = (rows["age_start"] + rows["age_end"]) / 2
    halves = [rows.assign(age_end=middle, to=None, late=0), rows.assign(age_start=middle, late=1)]
    split = mslt.fit_spells(pd.concat(halves), "age + sex", draws=0)
    small, large = fitted("spells", "age"), fitted("spells", "age + sex")
    chi2 = [mslt.compare(small, each)["chi2"][1] for each in (split, large)]
    assert chi2[0] == pytest.approx(chi2[1], abs=1e-4)


@pytest.mark.parametrize("kind", ["spells", "hazards"])
def test_a_shared_coefficient_is_a_special_case(kind):
    shared = fitted(kind, "age + sex", shared="sex=healthy:dead,disabled:dead")
    found = mslt.compare(shared, fitted(kind, "age + sex"), fitted(kind, "age"))
    assert found["df"].fillna(0).tolist() == [3, 1, 0]
    other = fitted(kind, "age + sex", shared="age")
    assert mslt.compare(shared, other)["p"].isna().all()


def test_no_misclassification_lies_on_a_boundary():
    rows, random = people("hazards").copy(), np.random.default_rng(1)
    rows.loc[rows["state"].eq("healthy") & (random.random(len(rows)) < 0.1), "state"] = "disabled"
    exact, hidden = (
        mslt.fit_hazards(rows, "age", misclassify=pairs, draws=0)
        for pairs in (None, "healthy:disabled")
    )
    found = mslt.compare(exact, hidden)
    assert found["df"][1] == 1
    assert found["p"][1] < 1e-4
    assert said(found, "Warning", "boundary", "misclassifying healthy:disabled")
    # With the probability held at 0, the hidden model is the exact one with its first states.
    held = mslt.fit_hazards(rows, "age", misclassify="healthy:disabled=1e-12", draws=0)
    assert mslt.compare(held, hidden)["chi2"][1] == pytest.approx(found["chi2"][1], abs=1e-4)


def test_the_command(cli, tmp_path):
    files = [tmp_path / "a.mslt", tmp_path / "b.mslt"]
    for file, formula in zip(files, ("age", "age + sex"), strict=True):
        fitted("spells", formula).save(file)
    found = cli("compare", *files, "--format", "csv").frame
    assert found["against"][1] == str(files[0])
    assert f"{found['chi2'][1]:.3f}" in cli("compare", *files).out
    assert cli("compare", *files, "--out", tmp_path / "test.xlsx").status == 0
    assert pd.read_excel(tmp_path / "test.xlsx", engine="calamine")["df"][1] == 4
    assert cli("compare", files[0]).refused("two models")
    old = Path(__file__).parents[1] / "saved" / "format1"
    assert cli("compare", files[0], old / "rates.mslt").refused("no fitted model")
    assert cli("compare", files[0], old / "hazards.mslt").refused("earlier version")
    fitted("spells", "age + sex", penalty=1).save(files[1])
    assert warned(cli("compare", *files), "penalty")
