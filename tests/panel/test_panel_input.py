"""The layouts of a panel, and the awkward rows that it may have."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import mslt
from mslt import MsltError
from mslt.inputs.histories import VisitColumns
from mslt.inputs.visits import VisitOptions
from mslt.io.reading import read
from mslt.methods.panel.fit import fit_panel
from mslt.methods.panel.sample import read_durations, read_pairs

from support import frame, noted, pick


def rows(text, header="id,age,state"):
    return frame("\n".join([header, *text.split()]))


def paired(data, step=None, tolerance=None, absorbing=None):
    return read_pairs(read(data), VisitOptions(VisitColumns(), None, absorbing), step, tolerance)


def steps(pairs):
    names = pairs.states.names
    moves = zip(pairs.age, pairs.origin, pairs.destination, strict=True)
    return [(age, names[origin], names[destination]) for age, origin, destination in moves]


@pytest.fixture(scope="module")
def long():
    panel = mslt.datasets.load("panel")
    return panel[panel["id"] <= 700]


def expectancies(data, formula="age + sex", **settings):
    model = fit_panel(data, formula, draws=0, **settings)
    return model.life_table(by="sex", ages="70:100").expectancy()


def test_rows_in_any_order_and_ages_with_decimals():
    pairs = paired(rows("1,64,U 1,60,H 1,62,H 2,62.1,U 2,64.1,H"), absorbing="none")
    assert pairs.step.years == 2
    assert steps(pairs) == [(60, "H", "H"), (62, "H", "U"), (62.1, "U", "H")]


def test_a_gap_is_never_bridged_and_every_row_is_accounted_for():
    pairs = paired(rows("1,60,H 1,61,H 1,63,U"), step=1, absorbing="none")
    assert steps(pairs) == [(60, "H", "H")]
    assert pairs.account.left_out == {
        "a person's last visit": 1,
        "next visit more than a step later": 1,
    }
    assert noted(pairs.sheet.notes, "Warning", "1 of 2 gaps", "mslt hazards")


def test_deaths_lost_in_gaps_get_a_warning(long):
    before_death = (long["state"].shift(-1) == "dead") & (long["id"] % 10 == 0)
    assert not noted(fit_panel(long, draws=0).notes, "Warning")
    notes = fit_panel(long.assign(state=long["state"].mask(before_death)), draws=0).notes
    assert noted(notes, "Warning", "deaths", "mslt hazards")


def test_interview_dates_wander_and_a_death_is_dated():
    data = rows("1,60,H 1,62.1,H 1,63.95,H 1,64.5,dead 2,70,H 2,72.05,H 2,74.7,H")
    pairs = paired(data)
    assert pairs.step.years == 2
    assert [age for age, *_ in steps(pairs)] == [60, 62.1, 63.95, 70]
    assert len(paired(data, tolerance=0.7).age) == 5


def test_a_step_that_fits_few_gaps_is_refused(long):
    with pytest.raises(MsltError, match="usual gap is 1"):
        fit_panel(long, step=2)


def test_monthly_ages_typed_to_three_decimals():
    months = rows("1,60,H 1,60.083,H 1,60.167,H 1,60.25,dead")
    assert paired(months).step.years == 1 / 12
    assert len(fit_panel(months, draws=0).details["fitted"]["age"].unique()) == 3


def test_covariates_come_from_the_earlier_row():
    text = "1,60,H,5 1,62,D, 2,60,H, 2,62,D,5 3,60,H,5 3,62,H, 4,60,H,6 4,62,H,6 5,60,H,6 5,62,D,"
    model = fit_panel(rows(text, "id,age,state,income"), "income", draws=0)
    assert pick(model.details["counts"], to="D")["count"] == 2
    assert noted(model.notes, "income missing (1)")


def test_a_death_without_an_age_is_refused():
    with pytest.raises(MsltError, match=r"row 3.*death without an age"):
        paired(rows("1,60,H 1,61,H 1,,dead"), absorbing="dead")


def test_the_order_of_rows_changes_nothing_not_even_the_draws(long):
    settings = {"interval": "bootstrap", "draws": 20, "seed": 1}
    first, second = (
        fit_panel(each, "age", **settings).life_table().expectancy()
        for each in (long, long.sample(frac=1, random_state=1))
    )
    pd.testing.assert_frame_equal(first, second)


def as_pairs(long):
    following = long.groupby("id")["state"].shift(-1)
    return long.rename(columns={"state": "from"}).assign(to=following).dropna()


def as_wide(long, *names):
    waves = long.assign(wave=long.groupby("id").cumcount() + 1)
    wide = waves.pivot(index=["id", "sex"], columns="wave", values=list(names))
    return wide.set_axis([f"{name}{wave}" for name, wave in wide.columns], axis=1).reset_index()


def test_pairs_and_counts_give_the_long_panels_results(long):
    formula = "ns(age, df=2) + sex"
    pairs = as_pairs(long)
    counts = pairs.groupby(["sex", "age", "from", "to"]).size().rename("count").reset_index()
    expected = expectancies(long, formula)
    for data in (pairs, pd.concat([pairs, pairs[:5]]), pairs.drop(columns="id"), counts):
        pd.testing.assert_frame_equal(expectancies(data, formula), expected)
    errors = [fit_panel(d, formula).coefficients["se"] for d in (pairs.drop(columns="id"), counts)]
    np.testing.assert_allclose(*errors)


def test_wide_panels_give_the_long_panels_results(long):
    expected, wide = expectancies(long), as_wide(long, "state", "age")
    blank_at_death = wide.copy()
    for wave in range(2, 12):
        blank_at_death.loc[wide[f"state{wave}"] == "dead", f"age{wave}"] = np.nan
    baseline = as_wide(long, "state").assign(age=wide["age1"]).drop(columns="id")
    prefixed = wide.rename(
        columns={f"{v}{w}": f"r{w}{v}" for v in ("age", "state") for w in range(12)}
    )
    years = [str(2000 + wave) for wave in range(11)]
    by_year = baseline.set_axis(["sex", *years, "age"], axis=1)
    for data, settings in (
        (wide, {}),
        (blank_at_death, {}),
        (baseline, {"step": 1}),
        (prefixed, {}),
        (by_year, {"waves": years}),
    ):
        pd.testing.assert_frame_equal(expectancies(data, **settings), expected)
    with pytest.raises(MsltError, match="`step`"):
        fit_panel(baseline)


def test_a_wide_panel_may_have_covariates_by_wave(long):
    varying = long.assign(income=np.random.default_rng(1).normal(size=len(long)))
    wide = as_wide(varying, "state", "age", "income")
    first, second = (fit_panel(d, "age + income", draws=0).coefficients for d in (varying, wide))
    pd.testing.assert_frame_equal(first, second)


def test_a_wide_panel_that_skips_a_wave_has_a_gap():
    data = rows("60,H,H,H 70,H,dead,", "age,state1,state2,state4")
    assert steps(paired(data, step=1)) == [(60, "H", "H"), (70, "H", "dead")]


def test_the_step_of_counts_in_age_groups_must_be_given():
    counts = rows("60-64,H,H,9 60-64,H,dead,1 65-69,H,H,8 65-69,H,dead,2", "age,from,to,n")
    with pytest.raises(MsltError, match="`step`"):
        fit_panel(counts)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("drop", [None, None, 2, 2, 0, 1, None]),
        ("zero", [0, 1, 2, 2, 0, 1, None]),
        ("longest", [2, 2, 2, 2, 0, 1, None]),
    ],
)
def test_first_spells_of_unknown_length(rule, expected):
    # H from before 60 to 63, U from 64 to 66, a gap, and U again at 68.
    text = "1,60,H 1,61,H 1,62,H 1,63,H 1,64,U 1,65,U 1,66,U 1,68,U 1,69,dead"
    pairs = paired(rows(text))
    np.testing.assert_array_equal(read_durations(pairs, 2, rule), np.array(expected, dtype=float))
    assert noted(pairs.sheet.notes, f"--first-spell {rule}")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("id,age,state 1,60,H 1,60,U 1,61,dead 2,60,U 2,61,H", ["lines 2, 3", "person 1"]),
        ("id,age,state 7,60,H 7,61,dead 7,62,H", ["person 7", "follows dead"]),
        ("id,age_start,age_end,from,to 1,60,61,H,D", ["age_start", "Needed", "mslt spells"]),
        ("age,from,to,probability 60,H,D,0.1", ["mslt probabilities"]),
        ("age,from,to,events,exposure 60,H,D,1,10", ["mslt rates"]),
        ("id,age,state 7,60,H 7,61,D 7,62,H", ["person 7", "follows D"]),
        ("id,age,state 1,60,H 2,61,H", ["Every state is absorbing"]),
        ("id,age,state 1,sixty,H 1,61,dead", ["line 2", "sixty"]),
        ("id,age,state ,60,H 1,61,dead", ["line 2", "identifies nobody"]),
        ("age,from,to,count 60,H,H,9 60,H,D,<5", ["line 3", "<5"]),
        ("age,from,to,count 60,H,H,9 60,H,D,", ["line 3", "no count"]),
        ("age,from,to 60,H,dead 61,dead,H", ["line 3", "absorbing"]),
        ("id,age,from,to 1,60,H,H 1,60,H,D", ["lines 2, 3", "person 1"]),
        ("id,age,state 1,60,H 1,61,dead 2,60,H 2,61,deda", ["deda", "typing slip"]),
    ],
)
def test_bad_files_get_one_message(cli, write, text, words):
    run = cli("panel", write("\n".join(text.split())))
    assert run.refused(*words), run.err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--formula sex --profile Sex=female", ["sex", "female", "male"]),
        ("--formula sex --profile sex=x", ["female", "male"]),
        ("--formula age+height", ["height", "--formula"]),
        ("--formula age+age2", ["age2", "I(age**2)"]),
        ("--formula age+origin", ["--pooled"]),
        ("--pooled", ["--pooled needs --formula"]),
        ("--formula age --max-duration 3", ["--max-duration needs"]),
        ("--formula age --start-duration 3", ["--start-duration needs"]),
        ("--formula age --penalty=-1", ["--penalty"]),
        ("--formula age --impossible disabled:healthy", ["contradicted"]),
        ("--formula age --replicate-scale 1", ["--replicate-weights"]),
        ("--formula age --replicate-weights rep*", ["matches no column"]),
        ("--formula age --frequency age2", ["differs from this person's other rows"]),
        ("--formula age --ages 40:99 --radix observed", ["No starting mix"]),
        ("--by sex --average", ["--formula"]),
        ("--radix observed --radix-formula age", ["--radix-formula does not apply"]),
        ("--tolerance 1", ["--tolerance"]),
    ],
)
def test_bad_flags_get_one_message(cli, tmp_path, long, flags, words):
    long[:1500].assign(age2=long["age"] ** 2).to_csv(tmp_path / "panel.csv", index=False)
    run = cli("panel", tmp_path / "panel.csv", *flags.split())
    assert run.refused(*words), run.err


def test_statas_tagged_missing_values_are_no_state(tmp_path):
    data = pd.DataFrame({"id": 1, "age": range(60, 66), "state": [1, "a", 1, 1, 1, 2]})
    labels = {"state": {1: "healthy", 2: "dead", "a": "refused"}}
    path = tmp_path / "panel.dta"
    pyreadstat.write_dta(
        data, path, variable_value_labels=labels, missing_user_values={"state": ["a"]}
    )
    model = fit_panel(path, "1", draws=0)
    assert model.life_table().states == ("healthy",)
    assert noted(model.notes, "state missing (1)")


def test_codes_for_no_answer_are_missing_once_declared(cli, write):
    path = write("id,age,state\n1,60,H\n1,61,-9\n1,62,H\n1,63,H\n1,64,dead\n2,60,H\n2,61,refused")
    run = cli("panel", path, "--formula", "1", "--missing=-9,refused", "--draws", "0")
    assert run.status == 0
    assert "state missing (2)" in run.err
    assert "-9" not in run.out


def dying_by_group(labels, middles):
    """Counts whose log odds of dying are exactly -3 + 0.1 (age - 60) at each middle."""
    deaths = 1e9 / (1 + np.exp(3 - 0.1 * (np.array(middles) - 60)))
    each = [("dead", deaths.round()), ("H", 1e9 - deaths.round())]
    parts = [pd.DataFrame({"age": labels, "from": "H", "to": to, "n": n}) for to, n in each]
    return pd.concat(parts, ignore_index=True)


def chances_of_dying(model):
    return model.life_table(close="stop").measure("transitions").query("state == 'dead'")["value"]


@pytest.mark.parametrize("last", ["70-74", "70+"])
def test_a_curve_is_fitted_at_the_middles_of_age_groups(last):
    counts = dying_by_group(["60-64", "65-69", last], [62, 67, 72])
    model = fit_panel(counts, "age", step=1, draws=0)
    expected = 1 / (1 + np.exp(3 - 0.1 * np.arange(15)))
    np.testing.assert_allclose(chances_of_dying(model), expected, atol=1e-8)
    assert noted(model.notes, "Warning", "placed at 72") == (last == "70+")
    dummies = fit_panel(counts, "C(age)", step=1, draws=0)
    np.testing.assert_allclose(chances_of_dying(dummies), expected[2::5].repeat(5), atol=1e-8)


def test_a_modelled_mix_is_fitted_at_the_middles_of_age_groups():
    # The odds of U are 1/4 at 62 and 1 at 67, so at 60 they are 4 ** -1.4.
    text = "60-64,H,H,60 60-64,H,U,20 60-64,U,U,15 60-64,U,dead,5 65-69,H,H,10 65-69,U,U,10"
    model = fit_panel(rows(text, "age,from,to,n"), "1", step=1, radix_formula="age", draws=0)
    start = model.life_table().measure("table", at=60).set_index("state")["l"]
    assert start["U"] / start["H"] == pytest.approx(4**-1.4)
    assert noted(model.life_table(radix="observed").notes, "100 rows aged 60 to under 65")


def test_what_counts_leave_to_a_guess_is_warned_about():
    starts = dying_by_group([60, 65, 70], [62, 67, 72])
    assert noted(fit_panel(starts, "age", step=1).notes, "Warning", "as in 60-64")
    assert noted(fit_panel(starts, "age").notes, "Warning", "5 years", "--step")
    assert not noted(fit_panel(starts, "age", step=5).notes, "Warning")
    numbered = starts.assign(id=range(6))
    assert noted(fit_panel(numbered, "age", step=5, draws=0).notes, "Warning", "--frequency n")
