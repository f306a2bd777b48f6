"""In a panel, a survivor whose state is unknown informs survival in that step."""

import ageing_survey
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import mslt

from support import frame, noted, pick

COUNTS = frame("""
    age,from,to,count
    70,H,H,45
    70,H,U,15
    70,H,unknown,20
    70,H,dead,20
    70,U,U,30
    70,U,dead,30
""")


@pytest.mark.parametrize("formula", [None, "1"])
def test_survival_comes_from_all_and_the_state_from_those_who_show_it(formula):
    model = mslt.fit_panel(COUNTS, formula, step=1, draws=4000, seed=1)
    table = model.life_table(radix="H", close="stop")
    fitted = model.details["fitted"].set_index(["from", "to"])["fitted"]["H"]
    assert fitted.to_dict() == pytest.approx({"H": 0.6, "U": 0.2, "dead": 0.2})
    # Half a year in U for 0.8 x 0.25, with independent errors from 100 and from 60 people.
    error = np.sqrt(0.25**2 * 0.16 / 100 + 0.8**2 * 0.1875 / 60) / 2
    assert pick(table.expectancy(), start="H", state="U")["se"] == pytest.approx(error, rel=0.04)
    again = mslt.fit_panel(model.details["counts"], formula, step=1, draws=0)
    pd.testing.assert_frame_equal(again.details["fitted"], model.details["fitted"])


@pytest.fixture(scope="module")
def hidden():
    data = ageing_survey.survey(1200, 1, deaths="wave")
    is_hidden = (np.random.default_rng(1).random(len(data)) < 0.3) & (data["state"] != "dead")
    return data.assign(state=data["state"].mask(is_hidden, "unknown"))


def test_the_logit_maximises_the_likelihood_written_out(hidden):
    steps = hidden.assign(to=hidden.groupby("id")["state"].shift(-1)).dropna()
    steps = steps[steps["state"] == "healthy"]
    x = np.column_stack([np.ones(len(steps)), steps["age"] - 70])
    shown = np.column_stack(
        [steps["to"].isin([s, "unknown" * (s != "dead")]) for s in ageing_survey.STATES]
    )

    def loss(b):
        odds = np.exp(np.column_stack([0 * x[:, 0], x @ b[:2], x @ b[2:]]))
        return -np.log((odds * shown).sum(axis=1) / odds.sum(axis=1)).sum()

    best = optimize.minimize(loss, np.zeros(4), method="BFGS", options={"gtol": 1e-4}).x
    shifts = 1e-3 * np.diag([1, 0.1, 1, 0.1])
    hessian = [
        [
            sum(s * t * loss(best + s * a + t * b) for s in (1, -1) for t in (1, -1))
            / (4 * a.sum() * b.sum())
            for a in shifts
        ]
        for b in shifts
    ]
    own = mslt.fit_panel(hidden, "I(age - 70)", draws=0).coefficients.query("`from` == 'healthy'")
    np.testing.assert_allclose(own["estimate"], best, atol=1e-5)
    np.testing.assert_allclose(
        own["se_unclustered"], np.sqrt(np.diag(np.linalg.inv(hessian))), 1e-4
    )


@pytest.mark.parametrize(
    "flags", [{"interval": "bootstrap"}, {"interval": "bayes"}, {"pooled": True}], ids=str
)
def test_every_kind_of_interval_agrees(hidden, flags):
    def total(**more):
        table = mslt.fit_panel(hidden, "age", draws=400, seed=1, **more).life_table(radix="healthy")
        return pick(table.expectancy(), start="all", state="total")

    usual, own = total(), total(**flags)
    assert own["years"] == pytest.approx(usual["years"], abs=usual["se"])
    assert own["se"] == pytest.approx(usual["se"], rel=0.2)


def test_a_streamed_file_gives_the_same_fit_and_notes(hidden, tmp_path):
    hidden.to_parquet(tmp_path / "panel.parquet")
    streamed, whole = (
        mslt.fit_panel(tmp_path / "panel.parquet", "age", stream=s, seed=1) for s in (True, False)
    )
    pd.testing.assert_frame_equal(streamed.coefficients, whole.coefficients)
    assert {n for n in streamed.notes if n.code != "streamed"} == set(whole.notes)
    assert whole.details["rows"]["rows"].sum() == len(hidden)


def test_survivors_who_are_followed_for_part_of_a_step_get_advice_that_works():
    data = ageing_survey.survey(1500, 1, register=1, survivors=True)
    assert noted(
        mslt.fit_panel(data, "age", draws=0).notes, "Warning", "part of a step", "--follow-up-end"
    )
    mended = mslt.fit_panel(data, "age", draws=0, follow_up_end="last-wave")
    plain = mslt.fit_panel(ageing_survey.survey(1500, 1), "age", draws=0)
    pd.testing.assert_frame_equal(mended.coefficients, plain.coefficients)


def test_some_deaths_at_the_age_of_a_missed_wave_came_after_it():
    # Half of the 10 deaths at 72 follow the wave. The 4 who came to it leave 1 among the others.
    kinds = {
        ((70, "H"), (72, "H")): 36,
        ((70, "H"), (72, "H"), (72, "dead")): 4,
        ((70, "H"),): 20,
        ((70, "H"), (72, "dead")): 6,
        ((70, "H"), (71, "dead")): 8,
        ((70, "H"), (70, "dead")): 4,
    }
    people = [rows for rows, times in kinds.items() for _ in range(times)]
    data = pd.DataFrame(
        [(id, *row) for id, rows in enumerate(people) for row in rows],
        columns=["id", "age", "state"],
    )
    model = mslt.fit_panel(data, "1", completed_years=True, follow_up_end=73, draws=0)
    assert noted(model.notes, "Of 6 deaths", "1 are taken to come after it")
    assert pick(model.details["fitted"], to="dead")["fitted"] == pytest.approx(17 / 78)
