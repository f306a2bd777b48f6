"""Ordinary life tables at their edges: the open group, ax, lx alone, blanks and rounded ages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import mslt

from support import frame, noted, pick, shared, warned, years

both_readers = pytest.mark.parametrize("read", [mslt.from_rates, mslt.from_probabilities])


def rows(text):
    return frame(text.replace(" ", "\n"))


def codes(table):
    return {note.code for note in table.notes if note.is_warning}


@pytest.fixture
def run(cli, write):
    def run_on(command, text, flags=""):
        return cli(command, write(text.replace(" ", "\n")), *flags.split(), "--format", "csv")

    return run_on


def total(run, **labels):
    return pick(run.frame, start="all", state="total", **labels)["years"]


def gompertz(last, width=1):
    def alive(age):
        return np.exp(-0.003 / 0.1 * np.expm1(0.1 * (age - 50)))

    ages = np.arange(50, last, width)
    qx = [*(1 - alive(ages + width) / alive(ages)), 1]
    truth = integrate.quad(alive, last, 150)[0] / alive(last)
    return pd.DataFrame({"age": [*map(str, ages), f"{last}+"], "qx": qx}), truth


@both_readers
@pytest.mark.parametrize(("width", "within"), [(1, 0.003), (5, 0.05)])
def test_an_open_group_goes_on_as_the_ages_before_it(read, width, within):
    life, truth = gompertz(85, width)
    table = read(life)
    assert years(table, at=85) == pytest.approx(truth, abs=within)
    assert noted(table.notes, "Warning", "85+", "38% reach")


@both_readers
def test_the_old_rule_holds_where_few_reach_it_or_it_has_no_label(read):
    few, unlabelled = gompertz(105)[0], gompertz(85)[0].replace("85+", "85")
    for life, age in (few, 105), (unlabelled, 85):
        assert years(table := read(life), at=age) == pytest.approx(0.5)
        assert not codes(table)


@pytest.mark.parametrize("command", ["rates", "probabilities", "birth-death"])
@pytest.mark.parametrize("last", ["1", ""])
def test_both_remedies_for_an_open_group(run, command, last):
    # 4.75 + 0.9 x 4.5 years are lived before 70, which 0.72 reach.
    text = f"age,qx 60,.1 65,.2 70+,{last}"
    assert warned(run(command, text), "add a column ex", "--close die")
    dying = run(command, text, "--close die")
    own = run(command, f"age,qx,ex 60,.1, 65,.2, 70+,{last},10")
    within = 0.02 if command == "birth-death" else 1e-9
    assert total(dying) == pytest.approx(8.8 + 0.72 * 2.5, abs=within)
    assert total(own) == pytest.approx(8.8 + 0.72 * 10, abs=within)
    assert not warned(dying, "70+")
    assert not warned(own, "70+")


@pytest.mark.parametrize("name", ["USA_fltper_1x1", "USA_fltper_5x1"])
def test_extending_real_tables_is_near_their_own_expectancy(name):
    age = 85
    life = pd.read_csv(shared(f"downloads/{name}.txt"), sep=r"\s+", skiprows=2)
    start = life["Age"].str.extract(r"(\d+)")[0].astype(int)
    cut = life[start <= age][["Year", "Age", "qx"]].copy()
    cut.loc[start == age, ["Age", "qx"]] = f"{age}+", 1
    found = mslt.from_rates(cut, by="Year").expectancy(at=age)
    found = found.query("start == 'all' and state == 'total'")["years"]
    assert_allclose(found, life[start == age]["ex"], atol=0.45)


FRACTIONS = "age,mx,ax 60,.02,.5 65,.04,.5 70+,.1,.5"
# q = n m / (1 + (n - a) m), and L = d / m.
IN_HALVES = 1 / 1.05 * 5 + 0.95 / 1.05 * (5 / 1.1 + 0.9 / 1.1 * 10)
IN_YEARS = 1 / 1.09 * 5 + 0.99 / 1.09 * (5 / 1.18 + 0.98 / 1.18 * 10)


@pytest.mark.parametrize("command", ["rates", "probabilities"])
def test_ax_under_1_in_wide_groups_is_a_fraction_until_told(run, command):
    guessed = run(command, FRACTIONS)
    assert warned(guessed, "--ax fraction", "--ax years")
    assert total(guessed) == pytest.approx(IN_HALVES)
    for unit, expected in ("fraction", IN_HALVES), ("years", IN_YEARS):
        told = run(command, FRACTIONS, f"--ax {unit}")
        assert total(told) == pytest.approx(expected)
        assert not warned(told)


@pytest.mark.parametrize("command", ["rates", "probabilities"])
def test_an_ax_that_is_too_long_names_the_other_unit(run, command):
    in_years = FRACTIONS.replace(",.5", ",2.5")
    assert run(command, in_years, "--ax fraction").refused("longer than", "--ax years")
    assert total(run(command, in_years, "--ax years")) == pytest.approx(IN_HALVES)
    months = "age,mx,ax 0,.2,.5 0.25,.2,.5 0.5+,.2,"
    assert run(command, months).refused("longer than", "--ax fraction")
    assert total(run(command, months, "--ax fraction")) == pytest.approx(5)


@both_readers
def test_small_ax_of_infants_and_single_years_is_no_fraction(read):
    assert not codes(read(rows("age,mx,ax 0,.05,.9 5,.01,2.5 10+,.1,")))
    assert not codes(read(rows("age,mx,ax 0,.05,.1 1,.01,.5 2+,.1,")))


@both_readers
@pytest.mark.parametrize(
    ("rule", "a0", "a1"),
    [
        ("coale-demeny:female", 0.053 + 2.8 * 0.05, 1.522 - 1.518 * 0.05),
        ("un:m", 0.045 + 2.684 * 0.05, 1.651 - 2.816 * 0.05),
        ("hmd:male", 0.02832 + 3.26021 * 0.05, 1.651 - 2.816 * 0.05),
        ("coale-demeny", 0.049 + 2.742 * 0.05, 1.5865 - 2.167 * 0.05),
        ("keyfitz", 0.07 + 1.7 * 0.05, 1.5),
        ("half", 0.5, 2),
    ],
)
def test_the_rules_for_childhood_by_hand(read, rule, a0, a1):
    q0, q1 = 0.05 / (1 + (1 - a0) * 0.05), 0.04 / (1 + (4 - a1) * 0.01)
    expected = q0 / 0.05 + (1 - q0) * (q1 / 0.01 + (1 - q1) * 50)
    assert years(read(rows("age,mx 0,.05 1,.01 5+,.02"), ax=rule)) == pytest.approx(expected)
    by_qx = rows(f"age,qx,ex 0,{q0}, 1,{q1}, 5+,1,50")
    assert years(read(by_qx, ax=rule)) == pytest.approx(expected)


def test_the_sex_of_a_rule_comes_from_its_column(run):
    text = "sex,age,mx F,0,.05 F,1+,.02 M,0,.05 M,1+,.02"
    assert run("rates", text, "--by sex --ax un:f").refused("Leave the sex out")
    both = run("rates", text, "--by sex --ax un")
    for label in "FM":
        alone = run("rates", "age,mx 0,.05 1+,.02", f"--ax un:{label}")
        assert total(both, sex=label) == pytest.approx(total(alone))
    assert total(both, sex="F") != pytest.approx(total(both, sex="M"))
    assert run("rates", text, "--by sex --ax greville").refused("years, fraction", "hmd, un")


@both_readers
@pytest.mark.parametrize("name", ["USA_fltper_1x1", "USA_fltper_5x1"])
def test_the_human_mortality_database_from_mx_alone(read, name):
    life = pd.read_csv(shared(f"downloads/{name}.txt"), sep=r"\s+", skiprows=2)
    found = read(life[["Year", "Age", "mx"]], by="Year", ax="hmd:female").expectancy(at="all")
    # ex is printed to 0.005, and mx to five decimals.
    assert_allclose(
        found.query("start == 'all' and state == 'total'")["years"], life["ex"], atol=0.01
    )


def test_the_united_nations_from_mx_alone():
    rates, published = (
        pd.read_csv(shared(f"downloads/wpp2019_{name}F.txt"), sep="\t")
        .drop(columns="country_code")
        .melt(keys, var_name="period", value_name=name)
        for name, keys in (("mx", ["name", "age"]), ("e0", ["name"]))
    )
    found = mslt.from_rates(rates, by="name,period", ax="un:female").expectancy()
    found = found.query("start == 'all' and state == 'total'").merge(published)
    assert len(found) == 42
    # The world's table is a sum of countries' tables, which no rule rebuilds exactly.
    within = np.where(found["name"] == "World", 0.02, 0.01)
    assert ((found["years"] - found["e0"]).abs() < within).all()


def test_a_missed_ex_names_the_rule_that_meets_it():
    life = pd.read_csv(shared("downloads/USA_fltper_5x1.txt"), sep=r"\s+", skiprows=2)
    life = life[["Year", "Age", "mx", "ex"]]
    assert noted(mslt.from_rates(life, by="Year").notes, "Warning", "too low", "--ax hmd")
    assert not codes(mslt.from_rates(life, by="Year", ax="hmd"))


@both_readers
@pytest.mark.parametrize(
    ("text", "close", "expected"),
    [
        ("age,lx 0,50 1,40 2,30 3,20 4,10", "die", 2.5),
        ("age,lx 0,50 1,40 2,30 3,20 4,10", "stop", 2.4),
        ("age,lx 0,50 1,40 2,30 3,20 4,10 5,0 6,0 7,", None, 2.5),
        ("age,dx 0,20 1,20 2,20 3,20 4,20", "die", 2.5),
        ("age,qx 0,.1 1,.5 2,1 3, 4,", None, 0.95 + 0.9 * 0.75 + 0.45 * 0.5),
        ("age,qx 0,.1 1,.5 2,1 3, 4+,", "die", 1.85),
        ("age,qx 0,.1 1,1 5, 10,", None, 0.95 + 0.9 * 2),
    ],
)
def test_survivors_alone_and_blanks_after_all_have_died(read, text, close, expected):
    assert years(table := read(rows(text), close=close)) == pytest.approx(expected)
    assert not codes(table)


@pytest.mark.parametrize("command", ["rates", "probabilities"])
def test_blanks_while_some_are_alive(run, command):
    text = "age,qx 0,.1 1,.5 2, 3,"
    assert warned(run(command, text), "blank past age 1", "--close stop")
    assert total(run(command, text, "--close stop")) == pytest.approx(0.95 + 0.9 * 0.75)


@pytest.mark.parametrize("command", ["rates", "probabilities"])
def test_a_blank_inside_a_table_is_filled_or_cut_off(run, command):
    text = "age,qx 0,.1 1,.5 2, 3,.5"
    other = '--where "age<AGE"' if command == "rates" else "--blank zero"
    assert run(command, text).refused("at age 2", "Fill it in", other)
    if command == "probabilities":
        zero = run(command, text, "--blank zero --close stop")
        assert total(zero) == pytest.approx(1.625 + 0.45 * 1.75)
    assert total(run(command, text, "--where age<2 --close stop")) == pytest.approx(1.625)
    filled = run(command, text.replace("2,", "2,1"), "--close stop")
    assert total(filled) == pytest.approx(1.625 + 0.45 * 0.5)


def test_a_rate_that_nobody_survives_can_have_its_own_ax(run):
    said = run("probabilities", "age,mx 60,.5 65+,.1")
    assert "give ax or qx" in said.err
    assert total(said) == pytest.approx(2)
    # q = 2.5 / (1 + 3.5 x 0.5), so 1 in 11 live 10 more years.
    own = run("probabilities", "age,mx,ax 60,.5,1.5 65+,.1,")
    assert total(own) == pytest.approx(20 / 11 + 10 / 11)


def test_counts_of_deaths_are_not_taken_for_a_cohorts(run):
    text = "age,Dx,people 0,30,100 1+,10,50"
    assert run("rates", text).refused("--column")
    assert total(run("rates", text, "--column dx=Dx --ignore people --close die")) == 0.75
    counted = run("rates", text, "--column deaths=Dx,population=people")
    assert total(counted) == pytest.approx((1 - np.exp(-0.3)) / 0.3 + np.exp(-0.3) * 5)


@pytest.mark.parametrize("command", ["rates", "probabilities"])
def test_columns_that_disagree_and_qx_that_is_px(run, command):
    text = "age,qx,mx 0,.1,.4 1,.1,.4 2+,1,.4"
    assert warned(run(command, text), "times the deaths", "--column mx=mx")
    assert total(run(command, text, "--column mx=mx")) == pytest.approx(2.5)
    assert warned(run(command, "age,qx 0,.99 1,.9 2,.6 3,.3"), "1 - px")
    assert not warned(run(command, "age,qx 0,.01 1,.1 2,.4 3,.7"))


@pytest.mark.parametrize(("parts", "digits"), [(12, 2), (12, 3), (52, 3), (3, 2)])
def test_ages_rounded_from_parts_of_a_year(parts, digits):
    exact = pd.DataFrame({"age": 60 + np.arange(9) / parts, "qx": 0.01})
    rounded = exact.round(digits)
    tidy = rounded.assign(**{"from": "a", "to": "dead"}).rename(columns={"qx": "probability"})
    for table in mslt.from_probabilities(rounded), mslt.from_probabilities(tidy):
        assert years(table) == pytest.approx(99.5 / parts)
        assert noted(table.notes, f"1/{parts} of a year")
    assert years(mslt.from_rates(rounded)) == pytest.approx(years(mslt.from_rates(exact)))


def test_a_question_may_round_twelfths_as_the_file_does():
    life = pd.DataFrame({"age": (60 + np.arange(9) / 12).round(2), "qx": 0.01})
    table = mslt.from_probabilities(life)
    assert years(table, at=60.08, until=60.167) == pytest.approx(0.995 / 12)
    assert years(table, at=60.1, until=60.15) == pytest.approx(0.05, abs=2e-4)
    spared = table.what_if(delete_cause="dead", ages="60.08:60.17")
    assert years(spared, at=60.08) == pytest.approx(100.5 / 12)
    paid = table.measure("reward", rewards=rows("age,from,reward 60.08,alive,1"))
    assert pick(paid, start="all")["value"] == pytest.approx(0.99 * 99.5 / 12)


def test_tenths_are_left_as_they_are():
    table = mslt.from_probabilities(pd.DataFrame({"age": np.arange(600, 612) / 10, "qx": 0.01}))
    assert years(table) == pytest.approx(9.95)


AREAS = pd.DataFrame(
    [(area, age, 0.2) for area in ("north", "south") for age in ("65-74", "75-84", "85+")][:-1],
    columns=["area", "age", "prevalence"],
)


@pytest.mark.parametrize("is_sample", [False, True])
def test_groups_that_share_a_life_table_end_alike(is_sample):
    life, data = rows("age,qx,ex 65-74,.2, 75-84,.5, 85+,1,5"), AREAS
    if is_sample:
        data = AREAS.drop(columns="prevalence").merge(
            pd.DataFrame({"state": ["ill", "well"] * 10}), how="cross"
        )
    table = mslt.sullivan(data, mortality=life, by="area")
    assert noted(table.notes, "Warning", "85 on for area=south", "--until 85")
    for until, expected in (None, 9 + 6 + 2), (85, 9 + 6):
        assert_allclose(table.expectancy(until=until).query("state == 'total'")["years"], expected)
    alike = mslt.sullivan(data.query("age != '85+'"), mortality=life, by="area")
    assert codes(alike) == ({"poor-reliability"} if is_sample else set())


@pytest.mark.parametrize("last", ["own", 1.0])
def test_an_unlabelled_last_row_does_not_bend_a_fitted_line(last):
    ages = np.arange(50, 86)
    life = pd.DataFrame({"age": ages, "qx": special.ndtr(-4.6 + 0.038 * (ages + 0.5))})
    life.loc[35, "qx"] = life["qx"][35] if last == "own" else last
    people = life[["age"]].merge(pd.DataFrame({"state": ["ill", "well", "well"]}), how="cross")
    model = mslt.fit_cross_section(people, mortality=life, unhealthy="ill", draws=0)
    assert_allclose(model.details["mortality"]["estimate"], [-4.6, 0.038], atol=1e-9)
