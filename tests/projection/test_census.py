"""Tables from a census and from registers. Yugoslavia is real; the rest is invented."""

import numpy as np
import pandas as pd
import pytest

import mslt
from mslt import datasets

from support import frame, matrix, reference, shared

# Of 100 who were in a, 10, 20 and 40 are now in b. Of those in b, always a tenth are in a.
COUNTS = pd.DataFrame(
    [
        (age, origin, destination, count)
        for age, moved in ((0, 10), (5, 20), (10, 40))
        for origin, destination, count in (
            *(("a", "a", 100 - moved), ("a", "b", moved)),
            *(("b", "a", 5), ("b", "b", 45)),
        )
    ],
    columns=["age", "from", "to", "count"],
)
DEATHS = frame("age,region,qx\n0,a,0.1\n5,a,0.2\n10,a,0.5\n0,b,0.3\n5,b,0.4\n10,b,0.6")
REGIONS = ["city", "coast", "hills"]


def leaving_a(counts, years=5):
    """Return each interval's probability of moving from a to b, among survivors."""
    found = mslt.from_probabilities(counts, census=years, mortality=DEATHS).transitions()
    wide = found.query("start == 'a'").pivot(index="age", columns="state", values="value")[:-1]
    return wide["b"] / (wide["a"] + wide["b"])


def test_an_interval_has_the_mean_of_two_cohorts_and_its_origin_s_mortality():
    # The youngest have had half the time: twice over, 0.9 * 0.1 + 0.1 * 0.9 move.
    found = mslt.from_probabilities(COUNTS, census=5, mortality=DEATHS).transitions()
    first, second = (
        matrix(found[found["age"] == age], ["a", "b"], ["a", "b", "dead"], "value")
        for age in (0, 5)
    )
    np.testing.assert_allclose(first[0], [0.9 * 0.81, 0.9 * 0.19, 0.1])
    np.testing.assert_allclose(second, [[0.8 * 0.7, 0.8 * 0.3, 0.2], [0.06, 0.54, 0.4]])


def test_it_is_the_table_of_those_probabilities():
    moves = frame("age,from,to,probability\n0,a,b,0.19\n5,a,b,0.3\n10,a,b,0.4")
    back = moves.assign(**{"from": "b", "to": "a"}, probability=[0.14, 0.1, 0.1])
    pd.testing.assert_frame_equal(
        mslt.from_probabilities(COUNTS, census=5, mortality=DEATHS).expectancy(),
        mslt.from_probabilities(pd.concat([moves, back]), mortality=DEATHS).expectancy(),
    )


def test_without_the_youngest_the_first_interval_has_one_cohort():
    assert leaving_a(COUNTS.query("age > 0")).to_dict() == pytest.approx({0: 0.2, 5: 0.3})


def test_age_groups_are_joined_or_divided_to_the_span():
    halves = pd.concat([COUNTS, COUNTS.assign(age=COUNTS["age"] + 2.5).query("age < 10")])
    np.testing.assert_allclose(leaving_a(halves), leaving_a(COUNTS))
    np.testing.assert_allclose(leaving_a(COUNTS, 1), [0.1] * 4 + [0.15] + [0.2] * 4 + [0.3])


def test_a_matrix_is_read_and_those_from_abroad_can_be_left_out(cli, write):
    abroad = COUNTS.query("`from` == 'a'").assign(**{"from": "abroad"})
    wide = pd.concat([COUNTS, abroad]).pivot(index=["age", "from"], columns="to", values="count")
    deaths = write(DEATHS.to_csv(index=False), "deaths.csv")
    asked = ("probabilities", write(wide.to_csv()), "--census", 5, "--mortality", deaths)
    asked += ("--across", "to", "--values", "count", "--format", "csv")
    assert cli(*asked).refused("abroad", "--where")
    wanted = mslt.from_probabilities(COUNTS, census=5, mortality=DEATHS).expectancy()
    np.testing.assert_allclose(
        cli(*asked, "--where", "from!=abroad").frame["years"], wanted["years"]
    )


def test_a_census_of_known_rates_gives_back_their_table():
    deaths = datasets.load("region_deaths")
    census = mslt.from_probabilities(datasets.load("census"), census=5, mortality=deaths)
    truth = mslt.from_rates(datasets.load("regions"))
    found, wanted = (matrix(each.expectancy(), REGIONS, REGIONS) for each in (census, truth))
    np.testing.assert_allclose(found, wanted, atol=0.15)


@pytest.mark.parametrize(
    ("counts", "settings", "words"),
    [
        (COUNTS, {"mortality": None}, "counts only survivors"),
        (COUNTS[COUNTS["from"] != COUNTS["to"]], {}, "no rows for those who stayed"),
        (COUNTS.drop(index=4), {}, "a at age 5 has no row for those who stayed"),
        (COUNTS, {"census": 2}, "does not fit steps of 2 years"),
        (COUNTS.assign(count=-1), {}, "is negative"),
        (COUNTS.assign(count=COUNTS["count"] * (COUNTS["age"] < 5)), {}, "no people, in both"),
    ],
)
def test_a_census_that_gives_no_probabilities_is_refused(counts, settings, words):
    with pytest.raises(mslt.MsltError, match=words):
        mslt.from_probabilities(
            counts, **{"census": 5, "mortality": DEATHS, **settings}
        ).expectancy()


@pytest.fixture
def registers():
    whole = datasets.load("regions")
    whole = pd.concat([whole.assign(sex="f"), whole.assign(sex="m", events=2 * whole["events"])])
    deaths = whole.query("to == 'dead'").drop(columns="to")
    deaths = deaths.rename(columns={"from": "region", "events": "deaths", "exposure": "population"})
    flows = whole.query("to != 'dead'").drop(columns="exposure")
    return whole, flows.rename(columns={"from": "origin", "events": "migrants"}), deaths


def test_three_files_give_the_table_of_one(registers, cli, tmp_path):
    whole, flows, deaths = registers
    files = flows, deaths.drop(columns="population"), deaths.drop(columns="deaths")[::-1]
    paths = [tmp_path / f"{name}.csv" for name in ("flows", "deaths", "people")]
    for path, rows in zip(paths, files, strict=True):
        rows.to_csv(path, index=False)
    asked = ("rates", paths[0], "--deaths", paths[1], "--format", "csv")
    found = cli(*asked, "--exposure", paths[2], "--by", "sex").frame
    np.testing.assert_allclose(
        found["years"], mslt.from_rates(whole, by="sex").expectancy()["years"]
    )
    assert cli(*asked, "--by", "sex").refused("third file with --exposure")
    life = mslt.from_rates(paths[0], deaths=paths[1], exposure=paths[2], by="sex", draws=20)
    assert [each.name for each in life._data.inputs] == list(map(str, paths))
    assert (life.expectancy()["se"] > 0).all()


def test_where_selects_the_deaths_too(registers):
    whole, flows, deaths = registers
    chosen = {"where": "sex=m,age>=20"}
    pd.testing.assert_frame_equal(
        mslt.from_rates(flows, deaths=deaths, **chosen).expectancy(),
        mslt.from_rates(whole, **chosen).expectancy(),
    )


def test_yugoslavia_s_registers_give_its_expectancies():
    rows = pd.read_csv(shared("data/yugoslavia_1961_with_births.csv"))
    known = reference("projection_yugoslavia")
    other = rows["region"].map(dict(zip(known["states"], known["states"][::-1], strict=True)))
    flows = {"age": rows["age"], "from": rows["region"], "to": other, "count": rows["out_migrants"]}
    life = mslt.from_rates(pd.DataFrame(flows), deaths=rows, method="linear")
    found = matrix(life.expectancy(), known["states"], known["states"])
    np.testing.assert_allclose(found, known["expectancy_at_birth"], rtol=1e-8)


def test_registers_that_do_not_match_are_refused(registers):
    whole, flows, deaths = registers
    for moves, dying, words in (
        (whole, deaths, "would count twice"),
        (flows, deaths.iloc[1:], "has no row in .* with the same age, sex"),
        (flows, deaths.replace("hills", "hils"), "'hils' is no state"),
        (flows, deaths.query("sex == 'f'").drop(columns="sex"), "no column for sex"),
        (flows, pd.concat([deaths, deaths]), "the same age and state"),
        (flows, deaths.assign(population=0), "has no population"),
    ):
        with pytest.raises(mslt.MsltError, match=words):
            mslt.from_rates(moves, deaths=dying, by="sex")
