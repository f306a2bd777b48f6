"""Domains, lonely and few clusters, and blank errors follow one rule in every method."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import mslt

from support import every_method, example_rows, noted, pick, warned

DESIGN = "--weight w --strata layer --cluster half"
LIMITS = ["se", "lower", "upper"]


@pytest.fixture
def rows(command):
    rows = example_rows(command)
    return rows.assign(male=rows["gender" if "gender" in rows else "sex"] == "male")


@pytest.fixture
def ask(run, command, tmp_path):
    """Run the command's example on some rows, with seeded draws and a short table."""

    def ask_of(rows, flags="", draws=100):
        rows.to_csv(tmp_path / "rows.csv", index=False)
        if any(option.name == "draws" for option in command.options):
            flags += f" --draws {draws} --seed 1"
        if command.name in ("panel", "hazards"):
            flags += " --ages 70:80"
        return run(command, flags, tmp_path / "rows.csv")

    return ask_of


def first(result):
    """Return the years of everyone in the first state: of women, and then of men."""
    frame = result.frame
    return frame[(frame["start"] == "all") & (frame["state"] == frame["state"].iloc[0])]


def errors(result):
    return first(result)["se"].to_numpy()


@every_method("cluster")
def test_where_selects_a_domain_of_the_whole_design(ask, rows):
    flags, inside = f"{DESIGN} --lonely-cluster fail", rows["half"] == 0
    domain = ask(rows, f"{flags} --where half=0", 400)
    assert "80 clusters in 40 strata" in domain.err
    # By definition, a domain's errors are those of the whole sample with no weight outside it.
    whole = ask(rows.assign(w=rows["w"] * inside), flags, 400)
    assert errors(domain) == pytest.approx(errors(whole), rel=0.2)
    assert ask(rows[inside], flags).refused("these have one")


@every_method("cluster")
def test_a_stratum_with_one_cluster_follows_its_rule(ask, rows):
    is_moved = (rows["layer"] < 10) & (rows["half"] == 0)
    lonely = rows.assign(layer=rows["layer"] + 100 * is_moved)
    default = ask(lonely, DESIGN)
    assert warned(default, "these have one", "Merge", "--lonely-cluster")
    adjust, average, certainty = (
        ask(lonely, f"{DESIGN} --lonely-cluster {rule}")
        for rule in ("adjust", "average", "certainty")
    )
    assert not warned(adjust, "these have one")
    pd.testing.assert_frame_equal(default.frame, adjust.frame)
    assert (errors(adjust) > errors(certainty)).all()
    # 30 of the 50 strata have a variance of their own.
    assert errors(average) / errors(certainty) == pytest.approx(np.sqrt(50 / 30), rel=0.04)


@pytest.mark.parametrize(
    ("rule", "variance"),
    [("certainty", 16), ("remove", 16), ("average", 2 * 16), ("adjust", 16 + 2**2)],
)
def test_the_rules_for_one_cluster_by_hand(rule, variance):
    # Of ten people each, 1, 5 and 6 are ill: 0.4 in all, so the scores are -3, 1 and 2.
    ill = {("a", 1): 1, ("a", 2): 5, ("b", 1): 6}
    people = [(*key, 70, "ill" if i < n else "well") for key, n in ill.items() for i in range(10)]
    table = mslt.sullivan(
        pd.DataFrame(people, columns=["layer", "unit", "age", "state"]),
        mortality=pd.DataFrame({"age": ["70+"], "mx": [0.1]}),
        strata="layer",
        cluster="unit",
        lonely_cluster=rule,
    )
    assert pick(table.expectancy(), state="ill")["se"] == pytest.approx(10 * variance**0.5 / 30)


@every_method("cluster")
@pytest.mark.parametrize(("cluster", "t"), [("four", 3.182), ("half", 12.706)])
def test_few_clusters_widen_intervals_by_students_t(ask, rows, cluster, t):
    found = first(ask(rows, f"--cluster {cluster}"))
    lower, years, upper = (found[n] / found["se"] for n in ("lower", "years", "upper"))
    assert (upper - years).to_numpy() == pytest.approx(t, abs=0.001)
    assert lower.to_numpy() == pytest.approx(np.maximum(years - t, 0).to_numpy(), abs=0.001)


@every_method("cluster")
def test_with_eight_clusters_a_contrast_agrees_with_its_interval(ask, rows):
    by = "gender" if "gender" in rows else "sex"
    flags = f"--cluster eight --contrast {by}=female --versus {by}=male"
    found = ask(rows.assign(eight=rows["id"] % 8), flags).frame.iloc[0]
    assert (found["upper"] - found["years"]) / found["se"] == pytest.approx(2.365, abs=0.001)
    assert found["p_greater"] == pytest.approx(special.stdtr(7, found["years"] / found["se"]))


@every_method("cluster")
def test_a_group_in_one_cluster_has_blank_errors_and_the_other_keeps_its_own(ask, rows):
    result = ask(rows.assign(area=(rows["id"] % 20 + 1).mask(rows["male"], 0)), "--cluster area")
    assert warned(result, "blank", "=male)")
    women, men = (row for _, row in first(result).iterrows())
    assert women["lower"] < women["years"] < women["upper"]
    assert men["years"] > 0
    assert men[LIMITS].isna().all()


@every_method("cluster")
def test_a_domain_in_one_cluster_has_blank_errors_and_one_reason(ask, rows):
    result = ask(rows, "--cluster half --where half=0")
    assert result.frame[LIMITS].isna().all(axis=None)
    assert warned(result, "lie in one")
    assert not warned(result, "Use fewer")


@every_method("cluster")
def test_a_group_that_never_enters_a_state_leaves_the_other_its_intervals(ask, rows, command):
    columns = [name for name in ("state", "from", "to", "cholesterol", "adl") if name in rows]
    cured = {"disabled": "healthy", "high": "normal", "limited": "normal"}
    rows.loc[rows["male"], columns] = rows.loc[rows["male"], columns].replace(cured)
    result = ask(rows)
    if command.name == "cross-section":
        # Under a flat prior there is no posterior, so the advice is followed.
        assert result.refused("gender=male", "--prior 2.5")
        result = ask(rows, "--prior 2.5")
    result = result.frame
    result = result[(result["start"] == "all") & (result["state"] != "total")]
    is_male = result.iloc[:, 0] == "male"
    assert (result.loc[~is_male, "se"] > 0.05).all()
    assert not (result.loc[is_male, "se"] < 1e-6).any()


@every_method("cluster")
def test_people_who_come_twice_add_no_precision(ask, rows):
    assert errors(ask(pd.concat([rows, rows]))) == pytest.approx(errors(ask(rows)), rel=0.15)


@every_method("radix_formula")
def test_a_starting_mix_that_does_not_follow_a_profile_says_so(cli, command, tmp_path):
    # In each of 13 years 100 people start; the log odds of being ill rise by 0.3 a year.
    random, year = np.random.default_rng(1), np.arange(13).repeat(100)
    is_ill = np.tile(np.arange(100) + 0.5, 13) / 100 < 1 / (1 + np.exp(0.3 * (6 - year)))
    people = pd.DataFrame({"id": range(1300), "cohort": year, "age": 70 + np.arange(1300) % 2})
    start = np.where(is_ill, "ill", "well")
    later = np.where(random.random(1300) < 0.6, start, random.choice(["ill", "well", "dead"], 1300))
    visits = [people.assign(state=start), people.assign(age=people["age"] + 1, state=later)]
    if command.name == "spells":
        stays = {
            "age_start": people["age"],
            "age_end": people["age"] + 1,
            "from": start,
            "to": later,
        }
        visits = [people.drop(columns="age").assign(**stays)]
    pd.concat(visits).to_csv(file := tmp_path / "rows.csv", index=False)

    def share_ill(*flags):
        asked = "--formula", "cohort", "--profile", "cohort=0", "--draws", 0, "--format", "csv"
        result = cli(command.name, file, *asked, *flags)
        everyone, ill, well = (
            pick(result.frame, start=start, state="ill")["years"]
            for start in ("all", "ill", "well")
        )
        return (everyone - well) / (ill - well), warned(result, "--radix-formula 'age + cohort'")

    assert share_ill() == (pytest.approx(0.5, abs=0.02), True)
    assert share_ill("--radix-formula", "age") == (pytest.approx(0.5, abs=0.02), True)
    truth = 1 / (1 + np.exp(0.3 * 6))
    assert share_ill("--radix-formula", "age + cohort") == (pytest.approx(truth, abs=0.02), False)


def test_people_who_repeat_under_another_name_are_told():
    once = pd.DataFrame({"hhidpn": range(60), "age": 70, "state": ["ill", "well"] * 30})
    twice, life = pd.concat([once, once]), pd.DataFrame({"age": [70], "mx": [0.1]})
    tables = [
        mslt.sullivan(rows, mortality=life, **more)
        for rows, more in ((once, {}), (twice, {}), (twice, {"column": "id=hhidpn"}))
    ]
    assert [noted(t.notes, "Warning", "--column id=hhidpn") for t in tables] == [False, True, False]
    single, _, clustered = (table.expectancy()["se"][0] for table in tables)
    assert clustered == pytest.approx(single, rel=0.01)
