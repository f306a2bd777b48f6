"""Projection and the stable population. Yugoslavia and Australia are real; the rest is invented."""

import numpy as np
import pandas as pd
import pytest
from life_course.cases import AGES, STATES, illness, table, values
from life_course.kinds import any_table, reopened
from matplotlib import pyplot

import mslt
from mslt import datasets

from support import frame, matrix, noted, pick, reference, shared

REGIONS = ["city", "coast", "hills"]
PEOPLE = datasets.load("population")
# Ages 0, 1 and 2+. Half die in each year, and the open group lives for one year.
SMALL = frame("age,mx\n0,0.6666666666666666\n1,0.6666666666666666\n2,1")


@pytest.fixture(scope="module")
def regions():
    return mslt.from_rates(datasets.load("regions"))


def cube(result, states, value="population"):
    """Return a result as (steps, ages, states)."""
    wide = result.pivot(index=["step", "age"], columns="state", values=value)[states]
    return wide.to_numpy().reshape(result["step"].nunique(), -1, len(states))


def everyone(ages, states=STATES):
    rows = pd.MultiIndex.from_product([ages, states], names=["age", "state"]).to_frame(index=False)
    return rows.assign(population=np.random.default_rng(2).uniform(10, 100, len(rows)))


def real(country):
    if country == "yugoslavia":
        people = pd.read_csv(shared("data/yugoslavia_1961_with_births.csv")).iloc[:, :4]
        return mslt.from_rates(shared("data/yugoslavia_1961_females.csv"), method="linear"), people
    rates = shared("data/australia_2006_2011_approximate_rates.csv")
    people = shared("data/australia_2011_population_births.csv")
    return mslt.from_rates(rates, where="sex=f", method="linear"), people


def close(found, wanted):
    np.testing.assert_allclose(found, wanted, rtol=1e-8)


@pytest.mark.parametrize("country", ["yugoslavia", "australia"])
def test_real_projections_agree_with_the_references_under_both_rules(country):
    (life, people), known = real(country), reference(f"projection_{country}")
    states, pooled = known["states"], known["pooled_open_age_variant"]
    dropped = cube(life.project(people, 8, last_ratio="rogers"), states)
    close(dropped[[1, 2, 8]], known["population_steps_1_2_8"])
    close(dropped.sum(axis=1), known["totals_by_step"])
    kept = cube(life.project(people, 8), states)
    close(kept[8].sum(axis=0), pooled["totals_step_8"])
    close(kept[8, -1], pooled["open_group_step_8"])
    totals = values(life.projection_totals(people, 8), "state", "population", step=8)
    close(totals[states], pooled["totals_step_8"])


@pytest.mark.parametrize("country", ["yugoslavia", "australia"])
def test_so_do_their_stable_populations(country):
    (life, people), known = real(country), reference(f"projection_{country}")
    states, rule = known["states"], {"last_ratio": "rogers"}
    names = ["intrinsic_rate", "growth_ratio_5y", "net_reproduction_dominant_eigenvalue"]
    close(life.stable_growth(people, **rule)["value"], [known[name] for name in names])
    shares = cube(life.stable_distribution(people, **rule).assign(step=0), states, "value")[0]
    close(shares, known["stable_distribution"])
    close(shares.sum(axis=0), known["stable_region_shares"])
    equivalent = values(life.stable_equivalent(people, **rule), "state")
    close(equivalent[states], known["stable_equivalent_totals"])
    found = matrix(life.net_reproduction(people), states, states, "value")
    close(found, known["net_reproduction_matrix"])


def test_one_step_by_hand():
    life = mslt.from_rates(SMALL, method="linear")
    people = frame("age,population,births,migration\n0,80,0,0\n1,40,20,8\n2,30,0,0")
    # L is 3/4, 3/8 and 1/4, so the ratios are 1/2 and then 2/5 (pooled) or 2/3. Four migrants join
    # the 40 at the start and four come at the end. Mothers: (44 + 80 / 2) / 2, at a rate of 1/2.
    first = 0.75 * 0.5 * (44 + 40) / 2
    close(cube(life.project(people, 1), ["alive"])[1, :, 0], [first, 44, 0.4 * 74])
    found = cube(life.project(people, 1, last_ratio="rogers"), ["alive"])
    close(found[1, :, 0], [first, 44, 44 * 2 / 3])
    assert pick(life.net_reproduction(people), state="total")["value"] == pytest.approx(3 / 16)


@pytest.mark.parametrize("ages", [[70, 75, 80, 85], [0, 1, 5, 10, 15]])
def test_one_death_rate_shrinks_the_total_exponentially(ages):
    life = illness(0.1, 0.05, 0.07, 0.07, ages)
    people = everyone(ages, ["healthy", "ill"])
    totals = values(life.projection_totals(people, 6), "step", "population", state="total")
    close(totals, people["population"].sum() * np.exp(-0.07 * 5 * np.arange(7)))


@pytest.mark.parametrize("rule", ["pooled", "rogers"])
def test_a_stable_population_grows_at_its_rate(regions, rule):
    # Some fertility in the open group too, which then takes part in the renewal.
    rates = PEOPLE.assign(fertility=PEOPLE["births"] / PEOPLE["population"] + 0.001)
    rates, asked = rates.drop(columns="births"), {"last_ratio": rule}
    shares = regions.stable_distribution(rates, **asked)["value"]
    rate = pick(regions.stable_growth(rates, **asked), statistic="rate")["value"]
    found = cube(regions.project(rates.assign(population=shares), 3, **asked), REGIONS)
    close(found, found[0] * np.exp(5 * rate * np.arange(4))[:, None, None])
    distant = cube(regions.project(rates, 400, **asked), REGIONS)[-1].sum(axis=0)
    equivalent = values(regions.stable_equivalent(rates, **asked), "state")[REGIONS]
    close(distant, equivalent * np.exp(5 * rate * 400))


@pytest.mark.parametrize("kind", ["timed", "duration rates", "panel averaged", "sullivan"])
def test_a_table_s_own_population_ages_into_itself(kind):
    life = any_table(kind)
    years = life.to_frame().query("state != 'total'")[["age", "state", "L"]]
    found = cube(life.project(years.rename(columns={"L": "population"}), 1), STATES)
    np.testing.assert_allclose(found[1, 0], 0)
    np.testing.assert_allclose(found[1, 1:], found[0, 1:], rtol=1e-10)


@pytest.mark.parametrize("rule", ["die", "stop"])
def test_nobody_outlives_a_closed_table(rule):
    found = table("exponential", rule).projection_totals(everyone(AGES), 4)
    assert pick(found, step=3, state="total")["population"] > 0
    assert pick(found, step=4, state="total")["population"] == 0


def test_wider_groups_than_the_table_s_make_longer_steps():
    people = everyone([70, 75, 80], ["healthy", "ill"])
    fine = illness(0.1, 0.05, ages=range(70, 91)).project(people.replace({80: "80+"}), 2)
    close(
        fine["population"], illness(0.1, 0.05, ages=[70, 75, 80]).project(people, 2)["population"]
    )


def test_children_can_all_start_in_one_state(regions):
    found = matrix(regions.net_reproduction(PEOPLE, born_in="city"), REGIONS, REGIONS, "value")
    usual = matrix(regions.net_reproduction(PEOPLE), REGIONS, REGIONS, "value")
    close(found, np.outer(usual.sum(axis=1), [1, 0, 0]))


def test_migraproduction_is_person_years_times_the_rates_of_leaving(regions):
    moves = datasets.load("regions").query("to != 'dead'")
    leaving = (moves["events"] / moves["exposure"]).groupby([moves["age"], moves["from"]]).sum()
    lived = regions.to_frame(by_birth=True, cohort_size=1).query("state != 'total'")
    lived["moves"] = (
        lived["L"] * leaving[list(zip(lived["age"], lived["state"], strict=True))].values
    )
    wanted = lived.groupby(["start", "state"])["moves"].sum().unstack()
    found = regions.migraproduction(combine="rural=coast+hills")
    close(matrix(found, REGIONS, REGIONS, "value"), wanted)
    close(matrix(found, REGIONS, ["total"], "value")[:, 0], wanted.sum(axis=1))
    to_city = regions.moves(by_birth=True, cohort_size=1).query("to == 'city'")
    close(matrix(found, REGIONS, ["rural"], "value")[:, 0], to_city.groupby("start")["value"].sum())
    # Each spell of health ends in illness with a chance of 2/3, and there is no way back.
    assert pick(illness().migraproduction(), start="all", state="total")["value"] == pytest.approx(
        2 / 3
    )


def test_groups_draws_scenarios_and_saved_tables_are_projected():
    life = mslt.from_rates(datasets.load("rates"), by="sex", draws=50, seed=1)
    women = everyone(range(70, 95, 5), ["healthy", "disabled"]).assign(sex="F")
    people = pd.concat([women, women.assign(sex="M", population=2 * women["population"])])
    found = life.projection_totals(people, 2)
    assert list(found.columns) == ["sex", "step", "state", "population", "se", "lower", "upper"]
    start = values(found, "sex", "population", step=0, state="total")
    close(start, women["population"].sum() * np.array([1, 2]))
    assert ((found["se"] > 1e-6) == (found["step"] > 0)).all()
    pd.testing.assert_frame_equal(reopened(life).projection_totals(people, 2), found)
    both = life.what_if("healthy:disabled=0.5", with_baseline=True)
    asked = {"measure": "projection-totals", "project": people, "steps": 2}
    gap = both.contrast("scenario=changed", "scenario=baseline", **asked)
    assert pick(gap, sex="male", step=2, state="disabled")["upper"] < 0
    with pytest.warns(mslt.MsltWarning, match="once with the rates of each sex"):
        life.project(women.drop(columns="sex"), 1)


def test_the_command_gives_the_frame_a_pyramid_and_a_report(cli, tmp_path, regions):
    datasets.load("regions").to_csv(rates := tmp_path / "rates.csv", index=False)
    PEOPLE.to_csv(people := tmp_path / "people.csv", index=False)
    asked = ("rates", rates, "--project", people, "--steps", "2")
    found = cli(*asked, "--format", "csv").frame
    assert list(found.columns) == ["step", "age", "state", "population"]
    close(found["population"], regions.project(PEOPLE, 2)["population"])
    assert cli(*asked[:-2]).refused("--project needs --steps")
    assert cli(*asked, "--until", "50").refused("--until does not apply")
    assert cli(*asked, "--plot", "pyramid", "--out", tmp_path / "p.svg").status == 0
    bars = regions.plot("pyramid", project=PEOPLE, steps=2).patches
    sides = np.array([bar.get_width() for bar in bars]).reshape(2, 3, -1).swapaxes(1, 2)
    close(sides, cube(found, REGIONS)[[0, 2]] * np.array([-1, 1])[:, None, None])
    pyplot.close("all")


def test_what_is_doubtful_gets_a_warning(regions):
    assert not noted(regions.project(PEOPLE, 20).attrs["notes"], "Warning")
    assert noted(regions.project(PEOPLE.assign(migration=-9000), 2).attrs["notes"], "negative")
    with pytest.warns(mslt.MsltWarning, match="were not used: birth"):
        regions.project(PEOPLE.rename(columns={"births": "birth"}), 1)


@pytest.mark.parametrize(
    ("people", "words"),
    [
        (PEOPLE.assign(age=PEOPLE["age"] + 1), "no interval starts at 1"),
        (PEOPLE.query("age != 40"), "that from 35 spans 10 years and others 5"),
        (PEOPLE.query("age != 5"), "that from 0 spans 10 years"),
        (PEOPLE.query("age > 0"), "no rows for age 0"),
        (PEOPLE.query("age < 85"), "ends at 80"),
        (pd.concat([PEOPLE, PEOPLE.tail(3).assign(age=90)]), "no interval starts at 90"),
        (PEOPLE.replace({"age": {85: "85-89"}}), "gives that group another end"),
        (PEOPLE.replace("hills", "hils"), "'hils' is not a living state"),
        (PEOPLE.query("region != 'hills'"), "no row for the state hills at age 0"),
        (PEOPLE.assign(region=PEOPLE["region"] + "s"), "no column for state"),
        (pd.concat([PEOPLE.assign(sex="f"), PEOPLE.assign(sex="m")]), "the same age and state"),
        (PEOPLE.assign(population=-1), "no amount of 0 or more"),
        (PEOPLE.assign(fertility=0.1), "both births and fertility"),
        (PEOPLE.rename(columns={"births": "fertility"}), "not per 1,000"),
    ],
)
def test_a_population_that_does_not_fit_gets_one_error(regions, people, words):
    with pytest.raises(mslt.MsltError, match=words):
        regions.project(people, 1)


def test_births_need_a_table_from_age_0_and_a_stable_population_needs_births(regions):
    with pytest.raises(mslt.MsltError, match="starts at age 60"):
        table("steps", "open").project(everyone(AGES).assign(births=1), 1)
    with pytest.raises(mslt.MsltError, match="needs births"):
        regions.stable_growth(PEOPLE.drop(columns="births"))
    barren = regions.stable_growth(PEOPLE.assign(births=0))
    assert barren.to_dict("list") == {"statistic": ["net_reproduction"], "value": [0]}


def test_a_birth_death_table_is_refused():
    with pytest.raises(mslt.MsltError, match="only each state's total"):
        any_table("birth-death").project(everyone(AGES), 1)
