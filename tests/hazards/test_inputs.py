"""What `mslt hazards` makes of awkward and bad input."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import mslt
from mslt import MsltError, MsltWarning

from support import frame, noted, pick, years


def panel(*histories, columns=("age", "state")):
    """Make a frame from one list of rows for each person."""
    rows = [(person, *row) for person, history in enumerate(histories, 1) for row in history]
    return pd.DataFrame(rows, columns=["id", *columns])


def fit(data, formula="1", **settings):
    return mslt.fit_hazards(data, formula, **{"draws": 0} | settings)


def rates(model):
    return np.exp(model.coefficients["estimate"].to_numpy())


def rows_of(model):
    return dict(model.details["rows"].to_numpy())


def same_fit(first, second, tolerance=1e-7):
    estimates = [model.coefficients["estimate"] for model in (first, second)]
    np.testing.assert_allclose(*estimates, atol=tolerance)


DIES, LIVES = [(60, "H"), (62, "dead")], [(60, "H"), (62, "H")]


def test_dated_and_interval_deaths_by_hand(statistic):
    # One death in 8 years lived; or, undated, 3 of 4 survive two years.
    data = panel(DIES, LIVES, LIVES, LIVES)
    dated, undated = fit(data), fit(data, deaths="interval")
    assert rates(dated) == pytest.approx([1 / 8])
    assert statistic(dated) == pytest.approx(np.log(1 / 8) - 1)
    assert dated.coefficients["se_unclustered"][0] == pytest.approx(1, abs=1e-4)
    assert years(dated.life_table()) == pytest.approx(8)
    assert rates(undated) == pytest.approx([-np.log(0.75) / 2])
    assert noted(undated.notes, "1 death known only to lie between")


def test_embedded_deaths_by_hand():
    # Death in month 3 and 97 months survived by another: odds of 1 to 99. Ages are rounded.
    data = panel([(60, "H"), (60.25, "dead")], [(60, "H"), (68.08, "H")])
    assert rates(fit(data, embedded=1)) == pytest.approx([1 / 99])
    # Exact ages: a death 2.1 months on is in month 3.
    data = panel(
        [(60, "H"), (60.175, "dead")], [(60, "H"), (60 + 97 / 12, "H")], [(1, "H"), (1.04, "H")]
    )
    chance = rates(fit(data, embedded=1))[0] / (1 + rates(fit(data, embedded=1))[0])
    assert 1 / chance - 99 / (1 - chance) - 0.48 / (1 - 0.48 * chance) == pytest.approx(0, abs=1e-5)
    # Undated, 3 of 4 survive four half-years.
    undated = fit(panel(DIES, LIVES, LIVES, LIVES), embedded=6, deaths="interval")
    assert rates(undated) == pytest.approx([0.75**-0.25 - 1])


def test_deaths_that_all_fall_on_waves_get_a_warning():
    with pytest.warns(MsltWarning, match="--deaths interval"):
        fit(panel(*[DIES, LIVES] * 10))


@pytest.mark.parametrize("deaths", ["dated", "interval"])
def test_unknown_states_are_summed_over_along_the_history(sample, statistic, generator, deaths):
    data = sample[sample["id"] < 150].copy()
    hidden = (np.random.default_rng(0).random(len(data)) < 0.3) & (data["state"] != "dead")
    data.loc[hidden & data["id"].duplicated(), "state"] = "unknown"
    data["x"] = np.random.default_rng(1).integers(2, size=len(data))
    model = fit(data, "I(age - 70) + x", age_within_gap="frozen", deaths=deaths, penalty=1)
    fitted = {move: v.to_numpy() for move, v in model.coefficients.groupby(["from", "to"]).estimate}

    seen = {"healthy": [1, 0, 0], "ill": [0, 1, 0], "dead": [0, 0, 1], "unknown": [1, 1, 0]}
    total = 0.0
    for _, history in data.groupby("id"):
        rows = list(history.itertuples())
        vector = np.array(seen[rows[0].state], dtype=float)
        for before, after in zip(rows, rows[1:], strict=False):  # noqa: RUF007
            q = generator(before.age, before.x, fitted)
            vector = vector @ expm(q * (after.age - before.age))
            if after.state == "dead" and deaths == "dated":
                vector = vector @ q
            vector = vector * seen[after.state]
        total += np.log(vector.sum())
    assert statistic(model) == pytest.approx(total, abs=1e-7)
    assert rows_of(model) == {"used": len(data)}
    assert noted(model.notes, "used as alive, state unknown")


def test_a_blank_state_is_alive_only_if_the_data_or_the_user_say_so():
    # Person 2 is shown to be alive at 61 by the next row; person 3, at 66, is not.
    data = panel(DIES, [(60, "H"), (61, None), (62, "H")], [(60, "H"), (62, "H"), (66, None)])
    with pytest.warns(MsltWarning, match="--alive blank"):
        cautious = fit(data)
    assert rates(cautious) == pytest.approx([1 / 6])
    assert rows_of(cautious) == {"used": 7, "left out: no state": 1}
    assert rates(fit(data, alive="blank")) == pytest.approx([1 / 10])
    coded = data.fillna("-9")
    assert rates(fit(coded, alive="-9")) == pytest.approx([1 / 10])
    assert rates(fit(coded, missing="-9")) == pytest.approx([1 / 6])
    with pytest.raises(MsltError, match="`alive` names 'lost'"):
        fit(coded, alive="lost")


def test_every_row_is_accounted_for():
    data = panel(
        [(60, "H", 5, 1), (62, "dead", None, None), (64, "dead", None, None)],
        [(60, "H", None, 1), (62, "H", 3, 1), (64, "unknown", None, None), (66, "H", 1, 1)],
        [(58, "unknown", 1, 1), (60, "H", 9, 1), (60, "H", 9, 1), (62, "H", 1, 1)],
        [(60, "H", 1, 1), (None, "H", 1, 1)],
        [(60, "H", 1, 0), (62, "dead", 1, 0)],
        columns=("age", "state", "income", "w"),
    )
    model = fit(data, "income", weight="w")
    assert rows_of(model) == {
        "used": 7,
        "left out: no age": 1,
        "left out: repeats another row": 1,
        "left out: after an absorbing state": 1,
        "left out: the person's only visit": 1,
        "left out: no known state before it": 1,
        "left out: weight 0": 2,
        "left out: no value for income": 1,
    }
    # The score equations: with incomes 5, 3 and 9 over 2, 4 and 2 years, and one death at 5.
    level, slope = model.coefficients["estimate"]
    expected = np.array([2, 4, 2]) * np.exp(level + slope * np.array([5, 3, 9]))
    assert (expected.sum(), expected @ [5, 3, 9]) == pytest.approx((1, 5))
    assert noted(model.notes, "covariates of the visit before are kept")


def test_the_order_of_rows_and_the_origin_of_a_covariate_do_not_matter(sample):
    model = fit(sample, "age + x")
    same_fit(model, fit(sample.sample(frac=1, random_state=0), "age + x"))
    moved = fit(sample.assign(x=sample["x"] + 2000), "age + x")
    slopes = model.coefficients["term"] == "x"
    pd.testing.assert_frame_equal(model.coefficients[slopes], moved.coefficients[slopes], atol=1e-6)


def test_a_death_at_the_age_of_a_visit_follows_it():
    model = fit(panel([(60, "H"), (62, "dead"), (62, "H")], LIVES))
    assert rates(model) == pytest.approx([1 / (4 + 0.5 / 365.25)])
    assert noted(model.notes, "half a day")


def exact_age(born, day):
    months = [pd.Timestamp(day.year + k, born.month, 1) for k in (-1, 0, 1)]
    birthdays = [month + pd.Timedelta(days=born.day - 1) for month in months]
    last, following = birthdays[1:] if birthdays[1] <= day else birthdays[:2]
    return last.year - born.year + (day - last) / (following - last)


@pytest.fixture(scope="module")
def calendar(sample):
    """The sample with dates, and with the ages that those dates give."""
    born = pd.Timestamp("1920-01-13") + pd.to_timedelta(sample["id"] * 9, "D")
    days = (sample["age"] * 365.25).round()
    seen = born + pd.to_timedelta(days, "D")
    died = seen.where(sample["state"] == "dead").groupby(sample["id"]).transform("max")
    return sample.assign(age=list(map(exact_age, born, seen)), born=born, seen=seen, died=died)


def test_ages_from_dates_in_each_layout(calendar, statistic):
    expected, dates = fit(calendar, "age + x"), calendar.drop(columns="age")
    is_dead, columns = dates["state"] == "dead", {"birth": "born", "date": "seen"}
    later = dates["seen"].mask(is_dead, dates["seen"] + pd.Timedelta(days=300))
    layouts = [
        (dates.assign(born=dates["born"].mask(dates["id"].duplicated())), columns),
        (dates[~is_dead], columns | {"death": "died"}),
        (dates.assign(seen=later), columns | {"death": "died"}),
        (dates.assign(seen=dates["seen"].mask(is_dead)), columns | {"death": "died"}),
    ]
    for data, flags in layouts:
        model = fit(data, "age + x", **flags)
        same_fit(model, expected)
        assert statistic(model) == pytest.approx(statistic(expected), abs=1e-7)
        assert rows_of(model) == {"used": len(data)}

    undated = fit(
        dates.assign(died=dates["died"].where(dates["id"] == -1)), death="died", **columns
    )
    same_fit(undated, fit(calendar, deaths="interval"))


DATES = """
    id,born,seen,died,state
    1,1930-01-01,2000-01-01,2003-01-01,H
    1,1930-01-01,2002-01-01,,U
    2,1931-01-01,2000-01-01,,H
    2,1931-01-01,2002-01-01,,H
"""


def test_a_state_that_only_a_date_of_death_ends_is_a_living_one():
    model = fit(frame(DATES), birth="born", date="seen", death="died")
    assert model.coefficients[["from", "to"]].to_numpy().tolist() == [["H", "U"], ["U", "dead"]]
    assert not noted(model.notes, "Nobody leaves")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("2003-01-01", "2001-01-01", ["line 3", "person 1", "alive after"]),
        ("1,1930-01-01,2002", "1,1930-02-01,2002", ["line 3", "born", "differs"]),
        ("2,1931-01-01,2000", "2,1931-01-01,1900", ["line 4", "before this person's birth"]),
        (",,U", ",,dead", ["line 3", "dead before the date"]),
        ("2,1931-01-01,2002-01-01,,H", "2,1931-01-01,,,dead", ["line 5", "without an age"]),
    ],
)
def test_dates_that_conflict_are_refused(cli, write, old, new, words):
    flags = "--birth", "born", "--date", "seen", "--death", "died", "--absorbing", "dead"
    assert cli(
        "hazards", write(DATES.replace(old, new) + "    3,1930-01-01,2000-01-01,,dead"), *flags
    ).refused(*words)


VISITS = """
    id,age,state,sex
    a,60,H,f
    a,62,U,f
    a,63,dead,f
    b,60,U,m
    b,61.5,H,m
    b,64,dead,m
"""


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--moves", "H:U,U:dead"], ["lines 5, 6", "person b", "U to H is impossible"]),
        (["--moves", "H:U,U:H,U:dead", "--embedded", 36], ["lines 6, 7", "takes 2 moves"]),
        (["--moves", "H:X"], ["--moves names 'X'"]),
        (["--moves", "H:H"], ["goes nowhere"]),
        (["--moves", "dead:H"], ["--moves names 'dead'"]),
        (["--move-formula", "sex"], ["not understood"]),
        (["--moves", "H:U,U:H,U:dead", "--move-formula", "H:dead=1"], ["not one of the model's"]),
        (["--formula", "income"], ["no column for income"]),
        (["--formula", "age + I(2 * age)"], ["flat in the term I(2 * age)"]),
        (["--embedded", 0], ["--embedded"]),
        (["--penalty=-1"], ["--penalty"]),
        (["--birth", "age"], ["both --birth and --date"]),
        (["--birth", "a", "--date", "b", "--death", "c", "--deaths", "interval"], ["Choose one"]),
        (["--birth", "a", "--date", "b", "--age", "c"], ["Choose one"]),
        (["--age", "years"], ["no column for years"]),
    ],
)
def test_bad_flags_are_refused(cli, write, flags, words):
    assert cli("hazards", write(VISITS), *flags).refused(*words)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "id,age,state\n1,60,H\n1,60,U\n1,61,dead\n2,60,H\n2,61,U",
            ["lines 2, 3", "differ in state"],
        ),
        ("id,age,state\n1,60,H\n1,61,dead\n1,62,H", ["person 1", "follows dead"]),
        ("id,age_start,age_end,from,to\n1,60,61,H,U", ["mslt spells"]),
        ("id,age,state\n1,60,H\n2,61,dead", []),
        ("id,age,state\n1,60,H\n1,61,H\n2,60,dead", []),
        ("id,age,state\n1,21900,H\n1,25000,dead\n2,21900,H\n2,22000,H", ["--time-unit"]),
        ("id,age,state\n1,60,H\n1,61,U\n2,60,U\n2,61,H", ["--close stop"]),
    ],
)
def test_bad_files_are_refused(cli, write, text, words):
    assert cli("hazards", write(text), "--formula", "1").refused(*words)


def test_a_profile_must_be_one_of_the_model(sample):
    model = fit(sample.assign(sex=np.where(sample["x"], "f", "m")), "sex")
    for profile, words in (("Sex=f", r"sex \(f, m\)"), ("sex=x", "f, m")):
        with pytest.raises(MsltError, match=words):
            model.life_table(profile)


def test_age_under_another_name(sample):
    expected, renamed = fit(sample, "age"), sample.rename(columns={"age": "my age"})
    for formula in (None, "age", "`my age`"):
        same_fit(fit(renamed, formula, age="my age"), expected)
    same_fit(fit(sample.rename(columns={"age": "Age"}), "Age"), expected)
    with pytest.warns(MsltWarning, match="shifted rises with time, but is held fixed"):
        fit(sample.assign(shifted=sample["age"] - 70), "shifted")


def recoveries():
    """Nobody of 20 men recovers, and 5 of 20 women; in each sex 4 die from each state."""
    people = []
    for sex, recover in (("m", 0), ("f", 5)):
        ends = [("U", "H")] * recover + [("U", "U")] * (16 - recover) + [("U", "dead")] * 4
        ends += [("H", "H")] * 12 + [("H", "U")] * 4 + [("H", "dead")] * 4
        people += [[(60, a, sex), (61 - 0.5 * (b == "dead"), b, sex)] for a, b in ends]
    return panel(*people, columns=("age", "state", "sex"))


@pytest.mark.parametrize("embedded", [None, 3])
def test_a_rate_that_runs_to_zero_is_named_and_has_no_interval(cli, tmp_path, embedded):
    recoveries().to_csv(path := tmp_path / "visits.csv", index=False)
    flags = ["--formula", "sex", "--by", "sex", "--format", "csv", "--draws", 20]
    flags += ["--embedded", embedded] if embedded else []
    run = cli("hazards", path, *flags)
    assert all(word in run.err for word in ("U:H runs to zero for sex=m", "--penalty"))
    assert (run.frame["se"].isna() == (run.frame["sex"] == "m")).all()
    assert "se" not in cli("hazards", path, *flags[:2], *flags[4:], "--profile", "sex=m").frame
    assert pick(run.frame, sex="m", start="U", state="H")["years"] == 0

    shrunk = cli("hazards", path, *flags, "--penalty", 1)
    assert "runs to zero" not in shrunk.err
    assert pick(shrunk.frame, sex="m", start="U", state="H")["lower"] > 0


def test_a_move_that_never_happens_is_zero_at_every_age(sample, statistic):
    never = sample[~sample["id"].isin(sample["id"][sample["state"] == "dead"])]
    moves = "healthy:ill,ill:healthy"
    dies = panel([(80, "ill"), (80.01, "dead")], [(75, "ill"), (75.01, "dead")]).eval("id = -id")
    data = pd.concat([never, dies])
    with pytest.warns(MsltWarning, match="healthy:dead runs to zero:.*--moves"):
        wide = fit(data, "age", moves=f"{moves},ill:dead,healthy:dead")
    narrow = fit(data, "age", moves=f"{moves},ill:dead")
    assert statistic(wide) == pytest.approx(statistic(narrow), abs=1e-7)
    assert years(wide.life_table(close="stop")) == pytest.approx(
        years(narrow.life_table(close="stop"))
    )


def test_a_flat_likelihood_is_named_and_gives_no_number_that_rests_on_it(cli, tmp_path):
    # Nobody recovers, and those of kind c are ill from the start: nothing is known of them healthy.
    men = recoveries().query("sex == 'm'")
    others = men[men["id"].isin(men["id"][men["state"].eq("U") & men["age"].eq(60)])]
    pd.concat([men, others.assign(id=-others["id"], sex="c")]).to_csv(path := tmp_path / "v.csv")
    flags = ["hazards", path, "--formula", "sex", "--format", "csv"]

    run = cli(*flags, "--measure", "coefficients")
    assert "flat in H:dead for sex=c" in run.err
    assert run.frame["se"].isna().tolist() == run.frame["from"].eq("H").tolist()
    assert cli(*flags, "--profile", "sex=c", "--radix", "H").refused("flat in H:U for sex=c")
    assert set(
        cli(*flags, "--profile", "sex=c", "--radix", "U").frame.query("years > 0")["start"]
    ) == {"all", "U"}
    assert pick(cli(*flags, "--profile", "sex=m").frame, start="H", state="total")["se"] > 0


def test_rates_too_fast_for_the_visits_are_named():
    # The next state has nothing to do with the last.
    data = panel(*[[(60, a), (61, b)] for a in "AB" for b in "AB"] * 5, [(60, "A"), (61, "B")])
    with pytest.warns(MsltWarning, match="flat in A:B"):
        model = fit(data)
    with pytest.raises(MsltError, match="flat"):
        model.life_table(close="stop").expectancy()


def test_several_absorbing_states():
    # 2 and 1 deaths in 12 years lived.
    data = panel(*[[(60, "H"), (63, end)] for end in ("cancer", "cancer", "other", "H")])
    model = fit(data, absorbing="cancer,other")
    assert rates(model) == pytest.approx([2 / 12, 1 / 12])
    np.testing.assert_allclose(model.details["fitted"]["fitted"], [0.25, 0.5, 0.25])
