"""`--interval delta` by hand, and through every command, measure and output."""

import numpy as np
import pandas as pd
import pytest

import mslt
from mslt.errors import MsltError

from support import frame, noted, pick, warned

Z = 1.959963984540054
ONE_RATE = frame("age,from,to,events,exposure\n60,alive,dead,25,500")
COUNTS = frame("""
    age,from,to,events,exposure
    60,well,ill,2,40
    60,well,dead,1,40
    60,ill,dead,1,3
    65,well,ill,1,20
    65,well,dead,3,20
    65,ill,dead,2,4
""")
MODELS = {
    "panel": ("panel", "--formula", "age + sex"),
    "shares": ("panel",),
    "hazards": ("hazards", "--formula", "age + sex"),
    "regression": ("spells", "--formula", "age + sex"),
}
COUNTED = {
    "rates": ("rates",),
    "spells": ("spells", "--width", "5"),
    "by duration": ("spells", "--width", "5", "--max-duration", "5", "--sparse", "nearest"),
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("delta")
    for command, name in [("rates",) * 2, ("spells",) * 2, ("panel",) * 2, ("hazards", "visits")]:
        rows = mslt.datasets.load(name)
        rows = rows[rows["id"] <= 1200] if "id" in rows else rows
        rows.to_csv(folder / f"{command}.csv", index=False)
    return folder


@pytest.fixture
def run(cli, files):
    def run_command(name, *flags):
        command, *own = (MODELS | COUNTED)[name]
        file = files / f"{command}.csv"
        return cli(command, file, *own, "--by", "sex", "--interval", "delta", *flags)

    return run_command


@pytest.fixture(scope="module")
def model(files):
    return mslt.fit_panel(files / "panel.csv", "age + sex", interval="delta")


def test_one_constant_rate_by_hand():
    """e = 500 / 25, so its error is e over the root of 25, and that of its logarithm is 1 / 5."""
    row = pick(mslt.from_rates(ONE_RATE, interval="delta").expectancy(), start="all", state="total")
    expected = [20, 4, 20 * np.exp(-Z / 5), 20 * np.exp(Z / 5)]
    np.testing.assert_allclose(row[["years", "se", "lower", "upper"]].astype(float), expected, 1e-5)


def test_a_chance_has_the_limits_of_its_logit():
    """p = exp(-10 m) with m = 0.05, so its error is 10 p m / 5."""
    found = mslt.from_rates(ONE_RATE, interval="delta").measure("survival", until=70)
    row, p = pick(found, start="all", later_age=70, state="total"), np.exp(-0.5)
    limits = 1 / (1 + (1 - p) / p * np.exp(np.array([Z, -Z]) * 0.1 / (1 - p)))
    np.testing.assert_allclose(row[["se", "lower", "upper"]].astype(float), [p / 10, *limits], 1e-5)


def test_greenwoods_formula_for_the_curve_and_its_area():
    random = np.random.default_rng(1)
    death, lost = random.exponential(8, 300).round(1) + 0.1, random.uniform(1, 20, 300).round(1)
    end, died = np.minimum(death, lost).round(1), death <= lost
    rows = {"age_start": 0, "age_end": end, "from": "alive", "to": np.where(died, "dead", None)}
    spells = pd.DataFrame(rows).reset_index(names="id")
    table = mslt.from_spells(spells, method="aalen-johansen", ages="0:11", interval="delta")

    times, deaths = np.unique(end[died & (end <= 12)], return_counts=True)
    at_risk = (end >= times[:, None]).sum(axis=1)
    curve, terms = np.cumprod(1 - deaths / at_risk), deaths / (at_risk * (at_risk - deaths))
    last = np.searchsorted(times, np.arange(1, 13), "right") - 1
    found = table.measure("survival").query("start == 'all' and state == 'total'")
    np.testing.assert_allclose(found["se"], [0, *(curve * np.sqrt(terms.cumsum()))[last]], 1e-6)
    areas = np.cumsum((curve * np.diff(times, append=12))[::-1])[::-1]
    mean = pick(table.expectancy(), start="all", state="total")
    assert mean["se"] == pytest.approx(np.sqrt(areas**2 @ terms), rel=1e-6)


def test_limits_stay_within_the_possible_range_where_normal_ones_would_not():
    table, costs = mslt.from_rates(COUNTS, interval="delta"), frame("from,to,reward\nill,,5")
    results = [
        (table.expectancy(), "years", np.inf),
        (table.expectancy(until=62), "years", 2),
        (table.measure("share"), "value", 1),
        (table.measure("reward", rewards=costs), "value", np.inf),
        (table.contrast("start=ill", "start=well", kind="ratio"), "value", np.inf),
    ]
    for found, column, most in results:
        found = found.dropna()
        margin = Z * found["se"]
        assert ((found[column] < margin) | (found[column] + margin > most)).any()
        assert found["lower"].between(0, found[column]).all()
        assert found["upper"].between(found[column], most).all()


def test_a_fixed_value_has_no_error_and_an_unseen_move_a_blank_one():
    found = mslt.from_rates(COUNTS, interval="delta").expectancy()
    assert pick(found, start="ill", state="well")["se"] == 0
    unseen = COUNTS.assign(events=COUNTS["events"] * (COUNTS["to"] != "ill"))
    found = mslt.from_rates(unseen, interval="delta").expectancy()
    assert np.isnan(pick(found, start="well", state="ill")["se"])


@pytest.mark.parametrize("errors", [{"interval": "delta"}, {"draws": 30, "seed": 1}], ids=str)
def test_a_value_that_is_zero_but_for_rounding_has_a_blank_error(errors):
    """In the example, no disabled woman recovers from age 100 on."""
    table = mslt.from_spells(mslt.datasets.load("spells"), by="sex", width=5, **errors)
    row = pick(table.expectancy(100), sex="female", start="disabled", state="healthy")
    assert abs(row["years"]) < 1e-12
    assert np.isnan(row["se"])


@pytest.mark.parametrize("name", [*COUNTED, *MODELS])
def test_a_saved_table_gives_the_same_errors_without_a_seed(run, cli, tmp_path, name):
    path, asked = tmp_path / "t.mslt", ("--contrast", "sex=female", "--versus", "sex=male")
    assert run(name, "--out", path).status == 0
    made, shown = run(name, *asked, "--format", "csv"), cli("show", path, *asked, "--format", "csv")
    pd.testing.assert_frame_equal(made.frame, shown.frame, rtol=1e-6)
    assert (made.frame["se"] > 0).all()
    assert "delta method" in made.err
    assert "seed" not in made.err


def test_aalen_johansen_errors_are_not_saved_but_its_draws_are(run, cli, files, tmp_path):
    flags = ("--method", "aalen-johansen", "--ages", "70:80", "--out", tmp_path / "t.mslt")
    assert run("spells", *flags).refused("cannot be saved", "--draws 1000")
    assert not list(tmp_path.iterdir())
    assert cli("spells", files / "spells.csv", *flags, "--draws", "20").status == 0


@pytest.mark.parametrize("name", ["rates", "panel"])
def test_other_measures_give_the_estimate_and_say_that_they_need_draws(run, name):
    sides = ("--contrast", "sex=female", "--versus", "sex=male")
    for flags in (("--measure", "risk"), ("--measure", "sd", *sides), (*sides, "--decompose")):
        found = run(name, *flags, "--format", "csv")
        assert "se" not in found.frame
        assert noted(found.err.splitlines(), "needs draws", "--draws 1000")


def test_a_model_gives_normal_draws_when_they_are_asked_for(model, files):
    usual = mslt.fit_panel(files / "panel.csv", "age + sex").life_table(draws=50, seed=1)
    drawn = model.life_table(draws=50, seed=1)
    pd.testing.assert_frame_equal(drawn.measure("risk"), usual.measure("risk"))


def test_a_model_keeps_its_errors_through_calibration_and_scenarios(model):
    life = mslt.datasets.load("us_qx_2014_sex")

    def errors(**settings):
        table = model.life_table(by="sex", **settings).what_if("healthy:disabled=0.8")
        return table.calibrate(life).expectancy().set_index(["sex", "start", "state"])["se"]

    found, drawn = errors(), errors(draws=1000, seed=1)
    is_known = found.index.droplevel(0) == ("all", "total")
    np.testing.assert_allclose(found[~is_known], drawn[~is_known], 0.15)
    assert (found[is_known] < 0.01).all()


@pytest.mark.parametrize("name", ["panel", "shares"])
def test_a_calibrated_total_is_fixed_also_once_saved(tmp_path, name):
    life = mslt.datasets.load("us_qx_2014_sex")
    model = mslt.fit_panel(
        mslt.datasets.load("panel"),
        "age + sex" if name == "panel" else None,
        by="sex",
        interval="delta",
    )
    table = model.life_table(ages="70:80").calibrate(life)
    table.save(tmp_path / "table.mslt")
    for own in table, mslt.load(tmp_path / "table.mslt"):
        found = own.expectancy().query("start == 'all'")
        assert ((found["se"] < 1e-6) == (found["state"] == "total")).all()
        assert not noted(found.attrs["notes"], "are blank")


def test_what_it_cannot_follow_is_one_clear_error(run, cli, write):
    life = write(mslt.datasets.load("us_qx_2014_sex").to_csv(index=False))
    assert run("rates", "--calibrate", life).refused("--calibrate", "--draws 1000")
    cohorts = ("--cohort", "1950", "--base-year", "2020", "--improve", "0.01")
    assert run("rates", *cohorts).refused("--cohort", "--draws 1000")
    assert run("rates", "--smooth").refused("--smooth", "--draws 1000")
    assert run("rates", "--plot", "histogram", "--out", life.with_suffix(".png")).refused(
        "not draws"
    )
    for name in ("rates", "spells", "panel"):
        assert run(name, "--draws", "100").refused("--interval", "--draws", "cannot go together")
    rates = write("age,from,to,rate\n60,alive,dead,0.1")
    assert cli("rates", rates, "--interval", "delta").refused("needs events and exposure")
    with pytest.raises(MsltError, match="formula"):
        mslt.from_spells(mslt.datasets.load("spells"), interval="bayes")


def test_a_seed_does_nothing(run):
    assert warned(run("rates", "--seed", "1"), "--seed does nothing")


def test_the_report_and_the_data_set_show_no_draws(tmp_path):
    table = mslt.from_rates(mslt.datasets.load("rates"), by="sex", interval="delta")
    table.report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "delta method" in page
    assert "percentiles" not in page
    assert set(table.to_xarray()) == {"years", "se", "lower", "upper"}


def test_a_blank_group_costs_the_others_nothing():
    rates = mslt.datasets.load("rates")
    broken = rates.assign(exposure=rates["exposure"].where(rates["sex"] == "male", 0))
    found = mslt.from_rates(broken, by="sex", interval="delta", keep_going=True).expectancy()
    whole = mslt.from_rates(rates, by="sex", interval="delta").expectancy()
    assert noted(found.attrs["notes"], "blank")
    np.testing.assert_allclose(*(f.query("sex == 'male'")["se"] for f in (found, whole)))
