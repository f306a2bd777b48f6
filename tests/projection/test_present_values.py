"""Dated payments, curves of interest, premiums and reserves. Small tables are invented."""

import numpy as np
import pandas as pd
import pytest
from life_course.cases import BY_DURATION, KINDS, STATES, illness, moves, table, values
from life_course.kinds import any_table, reopened
from scipy.integrate import solve_ivp

import mslt
from mslt import datasets

from support import frame, noted, pick, reference, shared

QUICK = ("ax", "timed", "duration rates", "duration steps")
CARE = frame("from,to,reward\nill,,1000\nhealthy,dead,5000\nill,dead,5000")


def close(found, wanted, rtol=1e-9):
    np.testing.assert_allclose(found, wanted, rtol=rtol, atol=1e-10)


def rewards(*rows):
    return frame("\n".join(["from,to,reward,paid,frequency", *rows]))


def value(life, paid, start="alive", **asked):
    return pick(life.reward(paid, **asked), start=start, state="total")["value"]


@pytest.fixture(scope="module")
def constant():
    """A death rate of 0.1 for ever."""
    return mslt.from_rates(frame("age,from,to,rate\n50,alive,dead,0.1\n53,alive,dead,0.1"))


@pytest.mark.parametrize("rate", [0.04, 0, -0.02])
@pytest.mark.parametrize("at", [50, 51.3, 60])
def test_a_constant_rate_gives_geometric_series(constant, rate, at):
    # A quarter's survival is p and its discount v; each sum has the ratio p v.
    p, v, asked = np.exp(-0.1 / 4), (1 + rate) ** -0.25, {"discount": rate, "at": at}
    close(value(constant, rewards("alive,,4,advance,4"), **asked), 1 / (1 - p * v))
    close(value(constant, rewards("alive,,4,arrears,4"), **asked), p * v / (1 - p * v))
    close(value(constant, rewards("alive,dead,1,arrears,4"), **asked), (1 - p) * v / (1 - p * v))
    mixed = rewards("alive,,1,,", "alive,,7,start,", "alive,dead,1,arrears,4")
    close(
        value(constant, mixed, **asked), 1 / (0.1 + np.log1p(rate)) + 7 + (1 - p) * v / (1 - p * v)
    )


def test_a_term_keeps_the_dates_within_it(constant):
    step, asked = np.exp(-0.1) / 1.05, {"discount": 0.05}
    close(value(constant, rewards("alive,,1,advance,"), until=52, **asked), 1 + step)
    close(value(constant, rewards("alive,,1,arrears,"), until=52, **asked), step + step**2)
    close(value(constant, rewards("alive,,1,arrears,"), until=51.9, **asked), step)
    # A death in the last half year of cover is still paid at the end of the year.
    found = value(constant, rewards("alive,dead,1,arrears,"), until=50.5, **asked)
    close(found, -np.expm1(-0.05) / 1.05)
    close(value(constant, rewards("alive,,1,advance,"), at=52, until=52), 0)


def test_a_rate_that_outgrows_mortality_needs_an_end(constant):
    with pytest.raises(mslt.MsltError, match="End the count with"):
        constant.reward(rewards("alive,,1,,"), discount=-0.2)
    rise = -np.log(0.8) - 0.1
    close(
        value(constant, rewards("alive,,1,,"), discount=-0.2, until=90), np.expm1(40 * rise) / rise
    )


def test_each_age_has_its_own_dates_and_a_later_row_replaces_an_earlier(constant):
    paid = rewards("alive,,1,advance,", "alive,,0,,").assign(age=[50, 53])
    found = values(constant.reward(paid, [50, 50.5, 51, 53]), "age", start="alive")
    p = np.exp(-0.1)
    close(found, [1 + p + p**2, 1 + p + p**2, 1 + p, 0])


def test_probabilities_spread_deaths_evenly_over_a_year():
    q = np.array([0.1, 0.2, 0.4, 1.0])
    life = mslt.from_probabilities(pd.DataFrame({"age": range(90, 94), "qx": q}), close="die")
    alive, v = np.cumprod(np.append(1, 1 - q[:-1])), 1.05 ** -np.arange(4.0)
    insurance = (alive * q * v).sum() / 1.05
    monthly, due = 12 * (1.05 ** (1 / 12) - 1), 12 * (1 - 1.05 ** (-1 / 12))
    for row, wanted in (
        ("alive,,1,advance,1", (alive * v).sum()),
        ("alive,dead,1,arrears,1", insurance),
        ("alive,dead,1,arrears,12", insurance * 0.05 / monthly),
        ("alive,,1,advance,12", (1 - insurance * 0.05 / monthly) / due),
    ):
        close(value(life, rewards(row), discount=0.05), wanted)


def test_the_variance_of_a_net_loss_is_the_textbook_s(constant):
    def insurance(rate):
        return -np.expm1(-0.1) / (1 + rate - np.exp(-0.1))

    loss = rewards("alive,dead,100,arrears,", "alive,,-6,advance,", "alive,,3,start,")
    found = values(constant.reward_moments(loss, discount=0.05), "statistic", start="alive")
    close(found["mean"], value(constant, loss, discount=0.05))
    spread = insurance(1.05**2 - 1) - insurance(0.05) ** 2
    close(found["variance"], (100 + 6 * 1.05 / 0.05) ** 2 * spread)


@pytest.mark.parametrize("kind", ["spot", "rate", "forward", "factor"])
def test_a_curve_is_read_in_each_form(constant, kind):
    # Forward rates of 2% for a year and a half, and then of 5% for ever.
    def factor(t):
        return 1.02 ** -np.minimum(t, 1.5) * 1.05 ** -np.maximum(t - 1.5, 0)

    terms, dates = np.array([1.5, 7]), np.arange(400)
    given = {"forward": [0.02, 0.05], "factor": factor(terms)}
    curve = pd.DataFrame({"term": terms, kind: given.get(kind, factor(terms) ** (-1 / terms) - 1)})
    found = constant.reward(rewards("alive,,1,advance,"), [50, 53, 58], discount=curve)
    close(found["value"], factor(dates) @ np.exp(-0.1 * dates))
    early, late = 0.1 + np.log(1.02), 0.1 + np.log(1.05)
    wanted = -np.expm1(-1.5 * early) / early + np.exp(-1.5 * early) / late
    close(value(constant, rewards("alive,,1,,"), discount=curve), wanted)


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=() if kind in QUICK else pytest.mark.slow)
        for kind in (*KINDS, *BY_DURATION, "panel averaged")
    ],
)
def test_every_kind_of_table_values_dates_and_curves_as_it_does_the_rest(kind):
    life, asked = any_table(kind), {"at": [60, 64]}
    paid = frame("from,to,reward\nb,,1\nc,,2\na,b,3\nb,x,5")
    # One rate written as a curve, with a term at the end of a step, is valued the long way.
    level = pd.DataFrame({"term": [8, 10], "spot": 0.03})
    for name in ("reward", "reward-moments"):
        curved, flat = (
            life.measure(name, rewards=paid, discount=d, **asked) for d in (level, 0.03)
        )
        close(curved["value"], flat["value"])
    # Paid in advance for ever, less the same in arrears, leaves the first payment.
    early, late = (
        life.reward(rewards(f"b,,2,{when},2"), discount=0.03, **asked).query("start != 'all'")
        for when in ("advance", "arrears")
    )
    close(early["value"] - late["value"], early["start"] == "b")
    far = life.reward(rewards("b,,2,arrears,2"), discount=0.3, until=130, **asked)
    endless = life.reward(rewards("b,,2,arrears,2"), discount=0.3, **asked)
    if kind not in ("duration rates", "duration linear"):
        close(far["value"], endless["value"], 1e-7)


@pytest.mark.parametrize("kind", ["panel by duration", "duration rates"])
def test_an_annuity_due_adds_up_the_table_s_survivors(kind):
    life, ages = any_table(kind), np.arange(60, 66)
    alive = values(life.to_frame(ages, cohort_size=1), "age", "l", state="b")
    found = value(life, rewards("b,,1,advance,"), "all", discount=0.04, until=66)
    close(found, alive[ages] @ 1.04 ** (60.0 - ages))


def test_monthly_dates_in_yearly_steps_give_back_the_expectancies():
    life = mslt.from_probabilities(datasets.load("probabilities"), where="sex=male")
    early, late = (
        value(life, rewards(f"disabled,,1,{when},12"), "healthy", until=100)
        for when in ("advance", "arrears")
    )
    years = pick(life.expectancy(until=100), start="healthy", state="disabled")["years"]
    close((early + late) / 2, years)


@pytest.fixture(scope="module")
def sickness():
    path = shared("data/sickness_death_monthly_rates.csv")
    return mslt.from_rates(path, per=1), reference("actuarial_sickness_death")


def test_the_standard_sickness_death_table(sickness):
    life, known = sickness
    exact = pd.DataFrame(known["exact"], known["ages"], known["columns"])
    paid = frame("""
        from,to,reward,state
        healthy,,1,a0
        sick,,1,a1
        sick,healthy,1,A0
        healthy,sick,1,A1
        healthy,dead,1,A2
        sick,dead,1,A2
    """).replace({"state": {"A0": "B0", "A1": "B1", "A2": "B2"}})
    found = life.reward(paid, known["ages"], discount=0.05)
    later = life.survival(known["ages"]).query("abs(later_age - age - 10) < 1e-6")
    for name, wanted in exact.items():
        start, end = ("healthy", "sick")[int(name[-2])], name[-1]
        if name.startswith("tenp"):
            own = values(later, "age", start=start, state=("healthy", "sick")[int(end)])
        else:
            own = values(found, "age", start=start, state=name[0].replace("A", "B") + end)
        np.testing.assert_allclose(own, wanted, rtol=1e-4, err_msg=name)


def test_its_continuous_policy(sickness):
    life, known = sickness
    exact = known["continuous_policy"]["exact"]
    cover = rewards("sick,,12000,,", "healthy,dead,100000,,", "sick,dead,100000,,")
    terms = {"discount": 0.05, "premium_while": "healthy"}
    premium = pick(life.premium(cover, 55, **terms), start="healthy")["value"]
    assert premium == pytest.approx(exact["premium"], rel=1e-4)
    found = life.reserve(cover, 55 + np.array(exact["times"]), issue_age=55, **terms)
    np.testing.assert_allclose(values(found, "age", start="healthy"), exact["V0"], rtol=1e-4)
    np.testing.assert_allclose(values(found, "age", start="sick"), exact["V1"], rtol=1e-4)


def test_its_quarterly_policy(sickness):
    life, known = sickness
    exact = known["quarterly_policy"]["exact"]
    units = rewards(
        "healthy,,1,advance,4",
        "sick,,1,advance,4",
        *[f"{s},dead,1,arrears,4" for s in ("healthy", "sick")],
    )
    parts = life.reward(units.assign(state=["a0", "a1", "A2", "A2"]), [55, 65], discount=0.05)
    found = {
        name: pick(
            parts,
            age=int(name[-2:]),
            start=("healthy", "sick")[int(name[1])],
            state=name[0] + name[2],
        )["value"]
        for name in exact
        if name[0] in "aA"
    }
    cover = units[1:].assign(reward=[12000, 100000, 100000])
    terms = {"premium_while": "healthy", "premium_paid": "advance", "premium_frequency": 4}
    premiums = life.premium(cover, 55, discount=0.05, **terms)
    found["premium"] = pick(premiums, start="healthy")["value"]
    reserves = life.reserve(cover, 65, discount=0.05, issue_age=55, **terms)
    found["V0_10"], found["V1_10"] = values(reserves, "start")[["healthy", "sick"]]
    assert found == pytest.approx(exact, rel=1e-4)


def test_a_premium_by_hand():
    # From healthy, the years are 1 / 0.15 healthy and (0.1 / 0.15) / 0.2 ill, and all die.
    found = illness().premium(CARE, premium_while="healthy")
    assert list(found["start"]) == ["all", "healthy"]
    close(found["value"], (1000 * 0.1 / 0.15 / 0.2 + 5000) * 0.15)
    shorter = illness(ages=(50, 60)).premium(CARE, premium_while="healthy", premium_until=60)
    close(shorter["value"], found["value"] / -np.expm1(-1.5))


def test_reserves_follow_thiele_s_equation():
    rows, issue, end = moves(), 60.7, 69.0
    life, cover = table("exponential", "open"), frame("from,to,reward\nb,,10\nc,,30\na,c,8\nb,x,50")
    curve = pd.DataFrame({"term": [2, 5], "forward": [0.01, 0.06]})
    terms = {"discount": curve, "premium_while": "a,b", "until": end}
    premium = pick(life.premium(cover, issue, **terms), start="b")["value"]
    ages = [issue, 62, 63.3, 66, 68, end]
    found = life.reserve(cover, ages, issue_age=issue, issue_state="b", **terms)
    names = [*STATES, "x", "y"]
    rates = rows.pivot(index=["age", "from"], columns="to", values="rate")[names].fillna(0)
    rates, lumps = rates.to_numpy().reshape(4, 3, 5), np.zeros((3, 5))
    lumps[0, 2], lumps[1, 3] = 8, 50

    def slope(age, held):
        force = np.log(1.01 if age < issue + 2 else 1.06)
        jumps = lumps + np.append(held, [0, 0]) - held[:, None]
        net = np.array([0, 10, 30]) - premium * np.array([1, 1, 0])
        return force * held - net - (rates[min(int(age - 60) // 2, 3)] * jumps).sum(axis=1)

    solved = solve_ivp(slope, (end, issue), np.zeros(3), t_eval=ages[::-1], rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(found["value"], solved.y.T[::-1].ravel(), atol=1e-6)
    assert pick(found, age=issue, start="b")["value"] == 0


@pytest.mark.parametrize("kind", ["linear", "timed", "duration steps", "saved panel averaged"])
@pytest.mark.parametrize("issue", [62, 62.5])
def test_the_reserve_is_0_in_the_state_at_issue(kind, issue):
    cover = rewards("b,,10,arrears,2", "c,x,30,,", "a,,4,start,")
    terms = {"discount": 0.02, "premium_while": "a", "premium_paid": "advance", "until": 67}
    found = any_table(kind).reserve(cover, issue_age=issue, **terms)
    assert found["age"].min() == issue
    assert list(found.query("value == 0")[["age", "start"]].itertuples(False)) == [(issue, "a")]


def test_a_lump_sum_is_paid_at_issue_only():
    terms = {"premium_while": "healthy", "discount": 0.05, "at": [50, 55]}
    found = illness().reserve(rewards("healthy,,100,start,"), **terms)
    close(values(found, "age", start="healthy"), [0, -100])


def test_the_command_carries_groups_draws_and_a_curve(cli, tmp_path, write):
    life = mslt.from_rates(datasets.load("rates"), by="sex", draws=40, seed=1)
    life.save(saved := tmp_path / "table.mslt")
    cover = write("sex,from,reward,paid\nfemale,disabled,100,advance\nmale,disabled,200,advance")
    curve = write("term,spot\n1,-0.005\n10,0.02", "curve.csv")
    asked = ("show", saved, "--rewards", cover, "--premium-while", "healthy", "--format", "csv")
    for discount in (curve, "-0.01"):
        found = cli(*asked, "--measure", "premium", "--discount", discount).frame
        wanted = reopened(life).premium(cover, discount=discount, premium_while="healthy")
        close(found[["value", "se"]], wanted[["value", "se"]])
        assert (found["se"] > 0).all()
    held = cli(*asked, "--measure", "reserve", "--issue-age", "75", "--at", "75,82").frame
    assert (held["se"] == 0).tolist() == [False, True, False, False] * 2
    assert cli(*asked[:4], "--measure", "premium").refused("needs --premium-while")


def test_a_sullivan_table_has_only_a_premium_without_discount():
    life, cover = any_table("sullivan"), rewards("b,,1,,")
    years = values(life.expectancy(), "state", "years")
    close(life.premium(cover, premium_while="a")["value"], years["b"] / years["a"])
    with pytest.raises(mslt.MsltError, match="no probabilities of moving"):
        life.reward(rewards("b,,1,advance,"))


def test_dates_inside_steps_are_noted():
    life = table("steps", "open")
    assert noted(life.reward(rewards("a,,1,advance,")).attrs["notes"], "inside an interval")
    exact = table("exponential", "open").reward(rewards("a,,1,advance,"))
    assert not noted(exact.attrs["notes"], "inside an interval")
    with pytest.raises(mslt.MsltError, match="needs whole steps"):
        life.reward(rewards("a,a,1,arrears,"))


def test_an_exact_death_past_the_end_of_an_open_step_is_refused_and_a_mean_is_not():
    rows = frame("age,from,to,probability,time_in_origin\n80,alive,dead,0.5,2\n85,alive,dead,1,8")
    with pytest.raises(mslt.MsltError, match="Name that column ax"):
        mslt.from_probabilities(rows).reward(rewards("alive,,1,advance,"))
    life = mslt.from_probabilities(rows.rename(columns={"time_in_origin": "ax"}))
    close(value(life, rewards("alive,,1,advance,"), at=85), 1 / -np.expm1(-1 / 8), 1e-6)


@pytest.mark.parametrize(
    ("name", "settings", "words"),
    [
        ("reward", {"rewards": rewards("ill,,1,monthly,")}, "Write advance, arrears or start"),
        ("reward", {"rewards": rewards("ill,dead,1,advance,")}, "before it happens"),
        ("reward", {"rewards": rewards("ill,,1,,12")}, "has no dates to count"),
        ("reward", {"rewards": rewards("ill,,1,advance,0.25")}, "from 1 to 52"),
        ("reward", {"rewards": rewards("ill,,1,,", "ill,,1,advance,")}, "To pay both"),
        ("reward", {"discount": "3%"}, "give 0.03"),
        ("reward", {"discount": frame("term,spot\n1,3")}, "give 0.03"),
        ("reward", {"discount": frame("year,spot\n2030,0.03")}, "not a calendar year"),
        ("reward", {"discount": frame("term,forward\n0,0.03\n5,0.02")}, "ends no period"),
        (
            "reward-moments",
            {"rewards": rewards("ill,,1,,", "ill,dead,1,arrears,"), "discount": 0.03},
            "Give those dates too",
        ),
        ("premium", {"premium_while": "dead"}, "not one of"),
        ("premium", {"premium_while": "ill", "premium_frequency": 4}, "needs dates"),
        ("reserve", {"premium_while": "all"}, "in which the policy starts"),
        ("reserve", {"premium_while": "ill", "issue_age": 40}, "outside the ages"),
        ("reserve", {"premium_while": "ill", "issue_age": 60, "at": 55}, "is before"),
    ],
)
def test_what_cannot_be_valued_is_refused(name, settings, words):
    with pytest.raises(mslt.MsltError, match=words):
        illness().measure(name, **{"rewards": CARE, **settings})
