import numpy as np
import pandas as pd
import pytest

import mslt

from support import frame, noted, pick, shared, years

LIFE = pd.DataFrame({"age": range(60, 101), "mx": 0.01 * np.exp(0.09 * np.arange(41))})
DESIGN = {"weight": "w", "strata": "stratum", "cluster": "psu"}


def simulated_survey(seed, clusters=60, size=30):
    random, n = np.random.default_rng(seed), clusters * size
    psu, age = np.repeat(np.arange(clusters), size), 60 + 30 * random.random(n)
    chance = 0.15 + 0.1 * ((age - 60) // 10) + random.uniform(-0.15, 0.15, clusters)[psu]
    ill = random.random(n) < chance
    return pd.DataFrame(
        {
            "age": age,
            "state": np.where(ill, random.choice(["mild", "severe"], n), "well"),
            "sex": random.choice(["f", "m"], n),
            "w": random.uniform(0.5, 2, n),
            "stratum": psu % 4,
            "psu": psu,
        }
    )


def test_records_give_what_their_table_gives():
    survey = simulated_survey(1)
    table = mslt.sullivan(survey, mortality=LIFE, by="sex")
    cells = survey.groupby(["sex", survey["age"] // 5 * 5])["state"]
    shares = cells.value_counts(normalize=True).rename("prevalence").reset_index()
    shares = shares.join(cells.size().rename("n"), on=["sex", "age"])
    for given in (shares, table.details["observed"]):
        again = mslt.sullivan(given, mortality=LIFE, by="sex")
        pd.testing.assert_frame_equal(table.expectancy(at="all"), again.expectancy(at="all"))


def test_design_errors_match_a_linearisation_of_each_person():
    survey = simulated_survey(2)
    table = mslt.sullivan(survey, mortality=LIFE, by="sex", age_groups="60,70,80", **DESIGN)
    lived = table.to_frame(cohort_size=1).query("state == 'total' and sex == 'f'")
    lived = lived.groupby(np.minimum(lived["age"] // 10, 8))["L"].sum()
    cell = [survey["sex"], survey["age"] // 10]
    weight = survey["w"] / survey["w"].groupby(cell).transform("sum")
    mild = survey["state"] == "mild"
    residual = mild - (weight * mild).groupby(cell).transform("sum")
    scores = weight * residual * cell[1].map(lived) * np.where(survey["sex"] == "f", 1, -1)
    totals = scores.groupby([survey["stratum"], survey["psu"]]).sum().groupby("stratum")
    gap = pick(table.contrast("sex=f", "sex=m"), state="mild")
    assert gap["se"] ** 2 == pytest.approx((totals.var() * totals.size()).sum())


def test_weights_on_any_scale():
    survey = frame("age,ill,w\n60,yes,1\n60,no,1\n60,no,2\n60,yes,0")
    life = frame("age,mx\n60,0.1")
    for scale in (1, 1e6):
        weighted = survey.assign(w=survey["w"] * scale)
        table = mslt.sullivan(weighted, mortality=life, state="ill", unhealthy="yes", weight="w")
        # The scores are 3/16, -1/16, -2/16 and 0, and four people give a factor of 4/3.
        row = pick(table.expectancy(), state="unhealthy")
        assert (row["years"], row["se"] ** 2) == pytest.approx((2.5, 100 * 14 / 256 * 4 / 3))
        assert noted(table.notes, "Warning", "fewer than 10 people")


def test_every_row_is_accounted_for(write):
    rows = "age,state,sex\n61,a,f\n62,b,f\n,a,f\n63,NA,f\n63,-9,f\n64,a,\n40,a,f"
    table = mslt.sullivan(write(rows), mortality=LIFE, by="sex", missing="-9")
    assert table.details["rows"].set_index("what")["rows"].to_dict() == {
        "used": 2,
        "left out: no age": 1,
        "left out: no state": 2,
        "left out: no sex": 1,
        "left out: too young": 1,
    }
    assert noted(mslt.sullivan(write(rows), mortality=LIFE).notes, "Warning", "--missing=-9")


@pytest.mark.parametrize(
    ("ages", "age_groups", "starts"),
    [
        ([*range(62, 80)] * 5 + [85, 99], None, [62, 65, 70, 75]),
        ([62, 63, 64, 65], 1, [62, 63, 64, 65]),
        ([62, 75, 99], "60,70,80,100", [60, 70, 80]),
        (["60-64", "65-79", "80+"], None, [60, 65, 80]),
        (["60-64", "65-79", "80+"], [60, 80], [60, 80]),
        (["60", "66", "70+"], 5, [60, 65, 70]),
    ],
)
def test_age_groups(ages, age_groups, starts):
    survey = pd.DataFrame({"age": ages, "state": "a"})
    table = mslt.sullivan(survey, mortality=LIFE, age_groups=age_groups)
    assert table.details["observed"]["age"].tolist() == starts
    assert table.expectancy()["age"].iloc[0] == starts[0]


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        ("age,state\n60,a\n72,b", "--age-groups 5", ["from 65 to under 70", "--age-groups"]),
        ("age,state\n60-69,a\n70+,b", "--age-groups 60,65", ["line 2", "spans"]),
        ("age,state\n60,a\n72,b", "--age-groups 70,60", ["rising"]),
        ("age,state\n60,a\n72,b", "--age-groups 60,62.5", ["inside"]),
        ("age,state\n20,a\n30,b", "", ["60 or more"]),
        ("age,state\n60,a\n-1,b", "", ["line 3", "negative"]),
        ("age,state\n60,a\n61,dead", "", ["line 3", "--missing=dead"]),
        ("age,state\n60,a\n61,b", "--per 100", ["--per"]),
        ("age,state\n60,a\n61,b", "--state health", ["health"]),
        ("age,state\n60,a\n61,b", "--age years", ["years"]),
        ("age,state,h\n60,a,0\n61,b,1", "--institutions h", ["life table"]),
    ],
)
def test_bad_records_are_refused(cli, write, text, flags, words):
    life = write(LIFE.to_csv(index=False), "life.csv")
    run = cli("sullivan", write(text), "--mortality", life, *flags.split())
    assert run.refused(*words), run.err


def test_records_need_a_life_table(cli, write):
    assert cli("sullivan", write("age,state\n60,a\n61,b")).refused("--mortality FILE")


def test_a_downloaded_life_table_keeps_its_life_expectancy():
    path = shared("downloads/USA_fltper_5x1.txt")
    rows = [line.split() for line in path.read_text().splitlines() if " 60-64 " in line]
    year, published = rows[0][0], float(rows[0][-1])
    table = mslt.sullivan(simulated_survey(3), mortality=path, mortality_where=f"year={year}")
    assert years(table) == pytest.approx(published, abs=0.005)


@pytest.mark.slow
def test_intervals_cover_the_truth_in_clustered_surveys():
    truth = pd.DataFrame({"age": [60, 70, 80], "prevalence": [0.15, 0.25, 0.35]})
    healthy = years(mslt.sullivan(truth, mortality=LIFE), state="healthy")
    covered = []
    for seed in range(400):
        table = mslt.sullivan(simulated_survey(seed), mortality=LIFE, age_groups=10, **DESIGN)
        row = pick(table.expectancy(), state="well")
        covered.append(row["lower"] < healthy < row["upper"])
    assert np.mean(covered) == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 400))
