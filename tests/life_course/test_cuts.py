"""`--until` and `--at` at ages where no interval starts, on every kind of table."""

import numpy as np
import pandas as pd
import pytest
from life_course.cases import build, illness, moves, table, values
from life_course.kinds import EVERY_KIND, WITH_MOVES, any_table, lives, model, reopened

import mslt
from mslt.core.cohorts import StationaryCohort

from support import frame, noted, pick, years

KEYS = ["start", "state"]
DATED = ("timed", "saved timed", "aalen-johansen")
# Within an interval these are one process, so that its parts add up exactly.
EXACT = ("exponential", "duration rates", "hazards", "spells", "sullivan", "birth-death")
ONE_STEP = frame("age,from,to,probability\n70,well,ill,0.2\n70,well,dead,0.1\n70,ill,dead,0.3")
REWARDS = frame("from,to,reward\nb,,1\na,c,5")


def one_step(**settings):
    return mslt.from_probabilities(ONE_STEP, last_width=2, radix="well", **settings)


def risk(life, until, start="well", state="ill"):
    return pick(life.measure("risk", until=until), start=start, state=state)["value"]


def alive(life, **window):
    return values(life.to_frame(cohort_size=1, **window), ["age", "state"], "l")


def test_half_a_step_has_half_of_its_moves():
    life = one_step()
    assert [risk(life, age) for age in (70.5, 71, 72)] == pytest.approx([0.05, 0.1, 0.2])
    # A tenth fall ill and a twentieth die, on average after half a year.
    assert years(life, state="ill", until=71) == pytest.approx(0.05)
    assert years(life, until=71) == pytest.approx(0.975)
    assert risk(life, 73) == pytest.approx(0.2 + 0.7 * 0.1)


@pytest.mark.parametrize(
    "build_one",
    [
        lambda timing: table("steps", "open") if timing is None else _steps("steps", timing),
        lambda timing: _steps("duration steps", timing),
        lambda timing: model("panel").life_table(ages="60:66", timing=timing),
        lambda timing: model("panel").life_table(ages="60:66", timing=timing, average=True),
        lambda timing: model("panel by duration").life_table(ages="60:66", timing=timing),
    ],
)
def test_a_timing_that_is_given_is_exact(build_one, tmp_path):
    whole = risk(build_one(None), 62, "a", "b")
    assert risk(build_one(None), 60.9, "a", "b") == pytest.approx(0.45 * whole)
    build_one("a:b=mid").save(tmp_path / "mid.mslt")
    for life in (build_one("a:b=mid"), mslt.load(tmp_path / "mid.mslt")):
        assert [risk(life, age, "a", "b") for age in (60.9, 61)] == pytest.approx([0, whole])
        assert risk(life, 60.9, "a", "c") == pytest.approx(0.45 * risk(life, 62, "a", "c"))


def _steps(kind, timing):
    return build(moves(kind), kind, "open", timing=timing)


def test_times_in_a_file_are_exact_but_a_life_tables_ax_is_a_mean():
    timed = mslt.from_probabilities(ONE_STEP.assign(time_in_origin=[1, None, None]), last_width=2)
    assert [risk(timed, 70.9), risk(timed, 71)] == pytest.approx([0, 0.2])
    life = mslt.from_probabilities(frame("age,qx,ax\n0,0.1,0.2\n1+,1,40"))
    dead = [1 - alive(life, at=age)[age, "total"] for age in (0.19, 0.21)]
    assert 0.05 < dead[0] < dead[1] < 0.07
    # An open interval of 40 years is a constant rate.
    assert alive(life, at=11)[11, "total"] == pytest.approx(0.9 * np.exp(-0.25))
    assert years(life, at=11.5) == pytest.approx(40)


def test_aalen_johansen_keeps_its_dates():
    first = lives("spells").drop_duplicates("id").query("`from` == 'a'")["age_end"].min()
    life = any_table("aalen-johansen")
    stays = [
        values(life.measure("survival", until=age), "later_age", start="a", state="a").iloc[-1]
        for age in (first - 5e-5, first + 5e-5)
    ]
    assert stays[0] == 1
    assert stays[1] < 0.999


@pytest.mark.parametrize("kind", [kind for kind in WITH_MOVES if kind not in DATED])
def test_risk_is_continuous_in_until(kind):
    life = any_table(kind)
    # The middles and ends of steps, and of an open interval's.
    for age in (61, 62, 60.25, 69, np.random.default_rng(1).uniform(60, 70)):
        before, after = (life.measure("risk", until=age + by)["value"] for by in (-2e-3, 2e-3))
        np.testing.assert_allclose(before, after, atol=2e-3)
        assert (after >= before - 1e-12).all()
        assert after.sum() > before.sum()


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_the_years_before_and_after_an_age_make_up_the_whole(kind):
    life = any_table(kind, "stop" if kind == "aalen-johansen" else "open")
    ages = [61.3, 66.5] if kind == "aalen-johansen" else [61.3, 71.3]
    whole = values(life.expectancy(), "state", "years", start="all")
    for age in ages:
        before = values(life.expectancy(until=age), "state", "years", start="all")
        after = values(life.expectancy(at=age), "state", "years", start="all")
        last = values(life.measure("survival", until=age), "state", start="all", later_age=age)
        np.testing.assert_allclose(last, alive(life, at=age)[age][last.index], rtol=1e-9)
        np.testing.assert_allclose(last, alive(life, at=age, until=age)[age][last.index], rtol=1e-9)
        # A step of at most one move, cut in two, lets a few people move twice.
        is_exact = kind.removeprefix("saved ") in (*EXACT, "aalen-johansen")
        np.testing.assert_allclose(
            before + last["total"] * after, whole, rtol=1e-9 if is_exact else 0.03
        )


@pytest.mark.parametrize("kind", [kind for kind in EVERY_KIND if kind not in DATED])
def test_life_expectancy_is_continuous_in_at(kind):
    found = any_table(kind).expectancy(at=[61.999, 62, 62.001, 65.999, 66, 66.001])
    totals = values(found, "age", "years", start="all", state="total").to_numpy().reshape(2, 3)
    np.testing.assert_allclose(totals, totals[:, [1, 1, 1]], atol=5e-3)


@pytest.mark.parametrize("close", ["open", "stop"])
@pytest.mark.parametrize(
    ("measure", "settings"),
    [
        *((name, {}) for name in ("expectancy", "risk", "episodes", "first-entry", "last-exit")),
        *((name, {}) for name in ("death-by-age", "survival", "sd", "table", "prevalence")),
        *((name, {}) for name in ("transitions", "rates", "sensitivity", "moves")),
        ("reward-moments", {"rewards": REWARDS, "discount": 0.03}),
    ],
)
def test_an_age_inside_an_interval_is_that_of_the_split_table(measure, settings, close):
    rows, random = moves(), np.random.default_rng(len(measure))
    ages = np.round(
        [random.choice([60, 62, 64]) + random.uniform(0.1, 1.9), random.uniform(66.1, 67.9)], 2
    )
    split = pd.concat([rows, *(rows[rows["age"] == a // 2 * 2].assign(age=a) for a in ages)])
    split = build(split, "exponential", close, last_width=68 - ages[1])
    found, expected = (
        life.measure(measure, at=ages, **settings) for life in (table("exponential", close), split)
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_a_table_that_stops_reports_its_last_survivors(kind):
    life = any_table(kind, "stop")
    survival = life.measure("survival").query("start == 'all'")
    end = survival["later_age"].max()
    assert end in (67, 68)
    last = values(survival, "state", later_age=end)
    np.testing.assert_allclose(alive(life, at=end)[end][last.index], last)
    assert years(life, at=end) == 0
    assert noted(life.to_frame().attrs["notes"], f"give --at all,{end}")
    np.testing.assert_allclose(alive(life, at=f"all,{end}")[end][last.index], last)
    assert not noted(life.to_frame(at=f"all,{end}").attrs["notes"], "give --at all")
    if kind not in DATED:
        just_before = alive(life, at=end - 0.001)[end - 0.001]
        np.testing.assert_allclose(just_before[last.index], last, atol=1e-3)
    with pytest.raises(mslt.MsltError, match=f"runs from age 60 to {end}"):
        life.expectancy(at=end + 0.5)


def test_a_full_table_that_stops_is_read_back_whole():
    life = table("exponential", "stop")
    again = mslt.from_rates(life.to_frame("all,68", by_birth=True))
    found, expected = (values(each.expectancy(), KEYS, "years") for each in (again, life))
    np.testing.assert_allclose(found, expected[found.index])


def test_an_older_saved_table_without_its_last_survivors(monkeypatch):
    life = any_table("sullivan", "stop")
    with monkeypatch.context() as older:
        older.setattr(StationaryCohort, "ends", property(lambda _: None, lambda *_: None))
        saved = reopened(life)
    pd.testing.assert_series_equal(alive(saved), alive(life))
    with pytest.raises(mslt.MsltError, match="Make it again, or choose an age"):
        saved.to_frame(at=68)
    assert years(saved, at=66) == pytest.approx(years(life, at=66))
    assert alive(reopened(life), at=68)[68, "total"] == pytest.approx(0.9 * 0.85 * 0.8 * 0.6)


def test_a_table_by_duration_is_asked_for_its_end_alone():
    life = table("duration rates", "stop")
    whole, last = life.measure("duration-table"), life.measure("duration-table", at=68)
    pd.testing.assert_frame_equal(whole.query("age == 68").reset_index(drop=True), last)
    assert last["l"].sum() == pytest.approx(1e5 * alive(life, at=68)[68, "total"])


def test_sullivans_table_inside_an_interval_by_hand():
    rows = frame("age,mx,ill\n60,0.02,0.1\n65+,0.06,0.3")
    life = mslt.sullivan(rows, column="prevalence=ill")
    assert years(life, state="total", at=70) == pytest.approx(1 / 0.06)
    # Deaths are spread evenly, and 2 of 21 die by 65.
    at_62, at_65 = 1 - 0.4 * 2 / 21, 19 / 21
    assert years(life, at=62) == pytest.approx((1.5 * (at_62 + at_65) + at_65 / 0.06) / at_62)
    assert years(life, state="unhealthy", until=62) == pytest.approx(0.1 * (1 + at_62))


def test_draws_contrasts_decompositions_and_lives_start_inside_an_interval():
    life = mslt.from_rates(mslt.datasets.load("rates"), by="sex", draws=20, seed=1)
    gap = life.contrast("sex=female", "sex=male", at=[70, 72.5])
    assert (gap["se"] > 0).all()
    parts = life.decompose("sex=female", "sex=male", at=[70, 72.5])
    summed = parts.groupby(["age", *KEYS])["years"].sum()
    np.testing.assert_allclose(summed, values(gap, ["age", *KEYS], "years")[summed.index])
    people = life.simulate(4000, "spells", at=72.5, seed=1).query("sex == 'male'")
    lived = (people["age_end"] - people["age_start"]).groupby(people["id"]).sum()
    expected = pick(life.expectancy(at=72.5), sex="male", start="all", state="total")["years"]
    assert abs(lived.mean() - expected) < 4 * lived.sem()


@pytest.mark.parametrize("kind", ["exponential", "panel", "hazards", "spells", "birth-death"])
def test_a_result_says_where_the_starting_mix_applies(kind):
    notes = any_table(kind).expectancy(at=64).attrs["notes"]
    assert noted(notes, "starting mix applies", "first age, 60", "--at does not move it")


def test_the_remedies_for_an_age_that_cannot_be_answered():
    life = illness(0, ages=(50, 55), close="stop")
    with pytest.raises(mslt.MsltError, match=r"past until=53. Lower the one, or raise the other"):
        life.expectancy(at=54, until=53)
    assert years(life, at=52, until=53) == pytest.approx(-np.expm1(-0.05) / 0.05)
    assert years(life, at=54, until=55) == pytest.approx(-np.expm1(-0.05) / 0.05)
    with pytest.raises(mslt.MsltError, match='close="open"'):
        life.expectancy(until=70)
    assert years(illness(0, ages=(50, 55)), until=70) == pytest.approx(-np.expm1(-1) / 0.05)
    with pytest.raises(mslt.MsltError, match=r"end at once. Lower `at`"):
        life.simulate(5, at=60)
    assert life.simulate(5, at=59, seed=1)["age"].min() == 59
    by_duration = table("duration rates", "open")
    with pytest.raises(mslt.MsltError, match="The nearest start at 60, 62"):
        by_duration.measure("duration-table", at=61)
    counted = by_duration.measure("duration-table", at=62, cohort_size=1)["l"].sum()
    assert counted == pytest.approx(alive(by_duration)[62, "total"])
