"""The errors, warnings and remedies of uncertain states and shared coefficients."""

import shlex

import ageing_survey
import numpy as np
import pandas as pd
import pytest

import mslt

from support import noted, pick, warned, years

BOTH = "healthy:ill,ill:healthy"
KNOWN = "healthy:ill=0.05,ill:healthy=0.15"


def fit(data, formula="age", **settings):
    return mslt.fit_hazards(data, formula, **{"draws": 0} | settings)


def warnings_of(result):
    return {note.code for note in result.notes if note.is_warning}


def errors_of(model):
    return model.details["misclassification"].query("state != recorded")


@pytest.fixture(scope="module")
def misreported(simulate, misread):
    return misread(simulate(1000, 1), 1)


@pytest.fixture(scope="module")
def model(misreported):
    return fit(misreported, misclassify=BOTH, draws=100, seed=1)


@pytest.fixture(scope="module")
def file(sample, tmp_path_factory):
    path = tmp_path_factory.mktemp("hidden") / "visits.csv"
    sample[:300].assign(never=0, always=1).to_csv(path, index=False)
    return path


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--misclassify healthy", "TRUE:RECORDED"),
        ("--misclassify ''", "names no states"),
        ("--misclassify healthy:sick", "'sick'"),
        ("--misclassify healthy:healthy", "the correct record"),
        ("--misclassify ill:dead", "absorbing state"),
        ("--misclassify ill:healthy,ill:healthy=0.1", "twice"),
        ("--misclassify ill:healthy=1", "from 0 to under 1"),
        ("--misclassify ill:healthy=10%", "needs a number"),
        ("--true-when never", "needs --misclassify"),
        (f"--misclassify {BOTH} --true-when sure", "no column for sure"),
        (f"--misclassify {BOTH} --true-when age", "line 2"),
        (f"--misclassify {BOTH} --true-when always", "every row as certain"),
        ("--first-state dead", "'dead'"),
        ("--first-state healthy=0.5", "sum to 1"),
        ("--first-state healthy", "which --first-state makes impossible"),
        ("--first-formula age", "needs --misclassify"),
        (f"--misclassify {BOTH} --first-formula age --first-state ill", "--first-state"),
        (f"--misclassify {BOTH} --first-formula '0 + age'", "needs an intercept"),
        (f"--misclassify {BOTH} --first-formula never", "flat in the term never"),
        ("--misclassify ill:healthy --moves healthy:dead", "a pair to --misclassify"),
        ("--state-set 9=healthy", "two states or more"),
        ("--state-set 9=healthy+sick", "'sick'"),
        ("--state-set 9=ill+dead", "--missing=9"),
        ("--state-set ill=healthy+ill", "itself the code of a set"),
        ("--shared x", "not one of the model's terms: Intercept, age"),
        ("--shared age=ill:dead", "two moves or more"),
        ("--moves healthy:ill,ill:healthy,ill:dead --shared age=ill:dead,healthy:dead", "--moves"),
        ("--move-formula ill:dead=x --shared x=ill:dead,healthy:dead", "has no term x"),
    ],
)
def test_bad_requests_are_refused(cli, file, flags, words):
    run = cli("hazards", file, *shlex.split(flags))
    assert run.refused(words), run.err


def test_fixed_probabilities_must_leave_room_for_the_correct_record(sample):
    data = sample.assign(state=sample["state"].mask(sample.index == 0, "frail"))
    with pytest.raises(mslt.MsltError, match="leaves ill no chance"):
        fit(data, misclassify={"ill:healthy": 0.6, ("ill", "frail"): 0.4})


@pytest.mark.parametrize(
    ("flags", "idle"),
    [
        (f"--misclassify {KNOWN} --true-when never", "--true-when"),
        ("--state-set 9=healthy+ill", "--state-set"),
        (f"--misclassify {KNOWN} --true-when x", None),
    ],
)
def test_a_flag_without_rows_is_said_to_do_nothing(cli, file, flags, idle):
    run = cli("hazards", file, "--formula", "1", "--draws", 0, *flags.split())
    assert warned(run, idle or "", "does nothing") == bool(idle)


def test_a_pair_added_to_misclassify_explains_an_impossible_recovery(misreported):
    forwards = "healthy:ill,healthy:dead,ill:dead"
    with pytest.raises(mslt.MsltError, match="ill to healthy is impossible"):
        fit(misreported, "1", moves=forwards)
    assert len(errors_of(fit(misreported, "1", moves=forwards, misclassify="ill:healthy"))) == 1


def test_tables_are_of_true_states_without_a_warning(misreported, model):
    table = model.life_table()
    assert not warnings_of(table)
    found = errors_of(model)
    assert ((found["lower"] < [0.05, 0.15]) & (found["upper"] > [0.05, 0.15])).all()
    # Errors of record pass for recoveries, so ignoring them gives the ill too many healthy years.
    true, naive = (fit(misreported, state=column).life_table() for column in ("true", "state"))
    ours = pick(table.expectancy(), start="ill", state="healthy")
    assert ours["lower"] < years(true, "ill", "healthy") < ours["upper"]
    assert years(naive, "ill", "healthy") > ours["upper"]


def test_a_saved_model_gives_the_same_tables_and_limits(cli, misreported, tmp_path):
    model = fit(misreported, misclassify=BOTH, first_formula="age", draws=20, seed=1)
    model.save(path := tmp_path / "model.mslt")
    pd.testing.assert_frame_equal(
        mslt.load(path, "model").life_table().expectancy(), model.life_table().expectancy()
    )
    flags = ("--measure", "misclassification", "--level", 0.5, "--format", "csv")
    row = cli("show", path, *flags).frame.iloc[2]
    p = row["probability"]
    odds = p / (1 - p) * np.exp(0.67449 * row["se"] / (p * (1 - p)))
    assert row["upper"] == pytest.approx(odds / (1 + odds), rel=1e-5)


def test_bootstrap_errors_of_probabilities_survive_replicates_at_zero(sample, misread):
    data = misread(sample, 1)
    normal = fit(data, "1", misclassify=BOTH)
    resampled = fit(data, "1", misclassify=BOTH, interval="bootstrap", draws=40, seed=1)
    assert resampled.coefficients["se"].max() > 2 * normal.coefficients["se"].max()
    np.testing.assert_allclose(errors_of(resampled)["se"], errors_of(normal)["se"], rtol=0.4)


def test_a_wide_file_has_sets_too(sample):
    data = sample.assign(wave=sample.groupby("id").cumcount() + 1)
    data.loc[(data["state"] != "dead") & (data.index % 6 == 0), "state"] = "9"
    wide = data.pivot(index="id", columns="wave", values=["state", "age"])
    wide.columns = [f"{name}{wave}" for name, wave in wide.columns]
    long, wide = (
        fit(each, "1", state_set="9=healthy+ill", misclassify=KNOWN).coefficients
        for each in (data, wide.reset_index())
    )
    pd.testing.assert_frame_equal(wide, long, atol=1e-6)


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_two_visits_cannot_tell_errors_from_moves_and_known_errors_mend_it(simulate, misread, seed):
    data = misread(simulate(2000, seed, gaps=(2.0, 2.0), waves=1), seed)
    doubts = {"confounded-misclassification", "no-misclassification"}
    assert doubts & warnings_of(fit(data, misclassify=BOTH))
    if seed == 0:
        known = fit(data, misclassify=KNOWN, draws=200, seed=1).life_table()
        assert not warnings_of(known)
        found = pick(known.expectancy(), start="ill", state="healthy")
        true = years(fit(data, state="true").life_table(), "ill", "healthy")
        assert found["lower"] < true < found["upper"]


@pytest.mark.parametrize("seed", range(2))
def test_three_visits_raise_no_alarm(simulate, misread, seed):
    data = misread(simulate(2000, seed, gaps=(2.0, 2.0), waves=2), seed)
    assert not warnings_of(fit(data, misclassify=BOTH))


def test_a_poor_but_useful_record_raises_no_alarm(simulate, misread):
    data = misread(simulate(1500, 1), 1, chances=(0.0, 0.6))
    model = fit(data, misclassify="ill:healthy")
    assert not warnings_of(model)
    assert errors_of(model)["probability"].item() == pytest.approx(0.6, abs=0.07)


def test_an_error_that_never_happens_is_left_out(simulate):
    data = simulate(2000, 6)
    model = fit(data, misclassify=BOTH)
    assert warnings_of(model) == {"no-misclassification"}
    assert list(errors_of(model)["probability"]) == [0, 0]
    assert errors_of(model)["se"].isna().all()
    assert years(model.life_table()) == pytest.approx(years(fit(data).life_table()), abs=1e-4)


def test_a_probability_near_zero_does_not_blow_up_the_intervals():
    data, settings = mslt.datasets.load("visits"), {"draws": 200, "seed": 1}
    model = fit(data, misclassify="disabled:healthy", first_formula="age", **settings)
    p, se, lower, upper = errors_of(model).iloc[0]["probability":]
    assert 0 < p < se / 2
    assert (lower, upper) == pytest.approx((0, p + 1.96 * se), rel=1e-4)
    found, plain = (each.life_table().expectancy()["se"] for each in (model, fit(data, **settings)))
    np.testing.assert_allclose(found, plain, rtol=0.3)


def test_a_sensitivity_given_for_an_error_is_questioned(sample):
    assert "misleading-records" in warnings_of(
        fit(sample, "1", misclassify="ill:healthy=0.85,healthy:ill=0.95")
    )
    assert "misleading-records" not in warnings_of(fit(sample, "1", misclassify=KNOWN))


def test_records_that_say_nothing_give_no_starting_mix(sample):
    model = fit(sample, "1", misclassify="healthy:ill=0.5,ill:healthy=0.5", shared="Intercept")
    table = model.life_table()
    assert noted(table.notes, "do not give the mix of true states")
    assert "all" not in set(table.expectancy()["start"])
    with pytest.raises(mslt.MsltError, match="do not give the mix"):
        model.life_table(radix="observed")
    given = model.life_table(radix="healthy")
    assert years(given) == pytest.approx(years(given, "healthy"))


def test_wider_ages_give_a_starting_mix_that_sets_hide(sample):
    is_hidden = (sample["age"] < 72) & (sample["state"] != "dead")
    data = sample.assign(state=sample["state"].mask(is_hidden, "9"))
    hidden = fit(data, "1", state_set="9=healthy+ill")
    assert "no-starting-mix" in warnings_of(hidden.life_table())
    table = fit(data, "1", state_set="9=healthy+ill", radix_ages="70:74").life_table()
    seen = data[data["id"].duplicated(keep="last") & data["age"].between(72, 75)]
    ill = (seen["state"] == "ill").mean()
    expected = ill * years(table, "ill") + (1 - ill) * years(table, "healthy")
    assert years(table) == pytest.approx(expected)


def test_moves_that_cannot_happen_are_left_out_to_find_the_errors(simulate, misread):
    # Without recovery two visits are enough, since any recorded recovery is an error.
    data = simulate(3000, 1, gaps=(2.0, 2.0), waves=1)
    stays = data["state"].eq("ill").groupby(data["id"]).cummax() & (data["state"] != "dead")
    data = misread(data.assign(state=data["state"].mask(stays, "ill")), 1, chances=(0.0, 0.15))
    assert warnings_of(fit(data, "1", misclassify="ill:healthy"))
    model = fit(data, "1", misclassify="ill:healthy", moves="healthy:ill,healthy:dead,ill:dead")
    assert not warnings_of(model)
    assert errors_of(model)["probability"].item() == pytest.approx(0.15, abs=0.04)


def test_weights_that_change_within_a_history(sample):
    data = sample.assign(w=1 + sample.index % 3)
    changing = fit(data, "1", misclassify=KNOWN, weight="w")
    first = data.assign(w=data.groupby("id")["w"].transform("first"))
    steady = fit(first, "1", misclassify=KNOWN, weight="w")
    assert (warnings_of(changing), warnings_of(steady)) == ({"weights-change"}, set())
    pd.testing.assert_frame_equal(changing.coefficients, steady.coefficients)


def survey(misread, people, seed, **design):
    return misread(ageing_survey.survey(people, seed, **design).replace("disabled", "ill"), seed)


def test_first_states_that_vary_with_age_are_noticed_and_modelled(misread):
    data = survey(misread, 1500, 1, waves=4)
    alike = fit(data, "age + sex", misclassify=KNOWN)
    assert noted(alike.notes, "vary with age,", "--first-formula 'age'")
    by_age = fit(data, "age + sex", misclassify=KNOWN, first_formula="age")
    assert not warnings_of(by_age)
    assert mslt.compare(alike, by_age).iloc[1][["df", "p"]].tolist() == [1, pytest.approx(0)]
    others = fit(data, "age + sex", misclassify=KNOWN, first_formula="I(age > 70) + sex")
    assert mslt.compare(by_age, others)["p"].isna().all()
    fixed = fit(data, misclassify=KNOWN, first_state="healthy=0.8,ill=0.2")
    assert noted(fixed.notes, "in place of --first-state")


def test_one_first_state_lies_on_the_boundary_of_an_estimated_one(misreported, model):
    found = mslt.compare(fit(misreported, misclassify=BOTH, first_state="healthy"), model)
    assert noted(found.attrs["notes"], "boundary", "the share that is first ill")


@pytest.mark.slow
def test_the_formula_for_first_states_removes_their_bias(misread):
    def healthy_years(data, **settings):
        table = fit(data, "age + sex", **settings).life_table({"sex": "f"}, ages="70:119")
        return years(table, "healthy", "healthy")

    errors = []
    for seed in range(1, 6):
        data = survey(misread, 30_000, seed)
        found = [healthy_years(data, misclassify=BOTH, first_formula=f) for f in (None, "age")]
        errors.append(np.subtract(found, healthy_years(data, state="true")))
    alike, by_age = np.mean(errors, axis=0)
    print(f"One distribution: {alike:+.3f} years; by age: {by_age:+.3f}")
    assert alike < -0.15
    assert abs(by_age) < 0.05


@pytest.mark.slow
def test_intervals_cover_the_truth_in_a_misclassified_panel(misread):
    truth, terms, rows, alarms = ageing_survey.truth(0, 70), "age + sex", [], 0
    for seed in range(1, 501):
        data = survey(misread, 3000, seed, jitter=0.3)
        model = fit(data, terms, misclassify=BOTH, first_formula=terms, draws=500, seed=seed)
        table = model.life_table({"sex": "f"}, ages="70:119")
        found = table.expectancy()
        names = found[["start", "state"]].replace("ill", "disabled").itertuples(index=False)
        rows.append(found.assign(true=[truth[tuple(each)] for each in names]))
        rows.append(errors_of(model).assign(start="recorded", true=[0.05, 0.15]))
        alarms += bool(warnings_of(model))
    found = pd.concat(rows)
    found["covers"] = (found["lower"] < found["true"]) & (found["true"] < found["upper"])
    coverage = found.groupby(["start", "state"])["covers"].mean()
    print(coverage, f"{alarms} fits with a warning")
    assert coverage.between(0.92, 0.98).all()
    assert alarms <= 10
