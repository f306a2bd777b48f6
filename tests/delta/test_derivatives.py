"""`--interval delta` beside brute force: one more table for each count, or for each cluster.

The copies are groups of one table without intervals, so they share no code with the backward pass.
"""

import numpy as np
import pandas as pd
import pytest

import mslt
from mslt.methods.spells import influence

from support import design_covariance, frame

STEP = 1e-5
MOVES = [("a", "b"), ("b", "a"), ("a", "dead"), ("b", "dead")]
REWARDS = frame("""
    from,to,reward,state
    a,,1,income
    b,,-3,income
    a,b,5,costs
    b,dead,2,costs
""")
DATED = frame("""
    from,to,reward,state,paid,frequency
    a,,-1,premiums,advance,2
    b,,3,annuity,arrears,1
    b,,2,care,,
    a,dead,9,insurance,arrears,1
    b,,4,lump,start,
""")
CURVE = frame("term,rate\n1,0.01\n3,0.05\n9,0.02")
BY_DURATION = frame("""
    from,to,duration,reward
    b,,0,1
    b,,8,4
    a,,2,2
""")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def questions(inside, end):
    """`inside` is an age within an interval, and `end` a later one."""
    return [
        ("expectancy", {"at": "all", "combine": "both=a+b"}),
        ("expectancy", {"at": [inside, end], "until": end}),
        ("expectancy", {"at": ["all", inside], "by_birth": True}),
        ("share", {"at": "all", "until": end}),
        ("survival", {"at": ["all", inside], "until": end}),
        ("prevalence", {}),
        ("prevalence", {"by_birth": True, "at": inside}),
        ("reward", {"at": ["all", inside], "rewards": REWARDS, "discount": 0.03}),
        ("reward", {"at": [60, inside, end], "rewards": DATED, "discount": CURVE}),
    ]


def counts(durations=None, ages=(60, 62, 64, 66)):
    random = np.random.default_rng(1)
    rows = [
        (sex, age, duration, origin, to)
        for sex in "fm"
        for age in ages
        for origin, to in MOVES
        for duration in (durations if durations and origin == "b" else [None])
    ]
    rows = pd.DataFrame(rows, columns=["sex", "age", "duration", "from", "to"])
    cells = rows.groupby(["sex", "age", "duration", "from"], dropna=False).ngroup()
    rows["exposure"] = random.uniform(200, 900, len(rows))[cells]
    rows["events"] = random.poisson(rows["exposure"] * random.uniform(0.02, 0.2, len(rows)))
    return rows if durations else rows.drop(columns="duration")


def copies(rows, column, marks):
    """Return two copies for each of `marks`, with those rows' `column` raised and lowered."""
    return pd.concat(
        rows.assign(**{column: rows[column] * (1 + sign * STEP * own), "copy": 2 * place + side})
        for place, own in enumerate(marks)
        for side, sign in enumerate((1, -1))
    )


def values_of(result):
    return result["years" if "years" in result else "value"].to_numpy()


def slopes_of(result):
    values = np.array([values_of(own) for _, own in result.groupby("copy")])
    return (values[0::2] - values[1::2]) / (2 * STEP)


def assert_same_errors(table, copied, errors, asked, contrasts=True):
    """`errors` turns the slopes (copies, rows) into standard errors."""
    for measure, settings in asked:
        ways = [lambda t, m=measure, s=settings: t.measure(m, **s)]
        if contrasts and (measure, settings) in asked[:1]:
            ways += [
                lambda t: t.contrast("sex=f", "sex=m", at="all"),
                lambda t: t.contrast("sex=f", "sex=m", kind="ratio", measure="share"),
                lambda t: t.contrast("start=a", "start=b"),
            ]
        for way in ways:
            found, expected = way(table), errors(slopes_of(way(copied)))
            # Only what does not vary may be blank.
            se = found["se"].fillna(0.0)
            np.testing.assert_allclose(se, expected, 2e-5, 1e-7, err_msg=f"{measure} {settings}")
            assert (expected > 1e-4).any()


def check_counts(make, rows, asked, change=lambda table: table, **settings):
    table = change(make(rows, by="sex", interval="delta", **settings))
    many = copies(rows, "events", np.eye(len(rows)))
    copied = change(make(many, by="copy,sex", **settings))
    events = np.where(rows["events"] > 0, rows["events"], np.inf)
    assert_same_errors(table, copied, lambda s: np.sqrt((1 / events) @ s**2), asked)


@pytest.mark.parametrize(
    ("method", "close"),
    [
        ("exponential", "open"),
        slow("linear", "stop"),
        slow("single-move", "die"),
        slow("linear", "open"),
    ],
)
def test_rates(method, close):
    check_counts(mslt.from_rates, counts(), questions(63, 67.5), method=method, close=close)


@pytest.mark.slow
def test_rates_with_a_scenario_and_rewards_by_duration():
    def change(table):
        return table.what_if("a:b=0.5", ages="62:")

    asked = [*questions(63, 71)[:2], ("reward", {"rewards": BY_DURATION, "at": 62, "until": 74})]
    check_counts(mslt.from_rates, counts(), asked, change)


def test_the_gain_from_a_scenario_shares_its_errors_with_the_baseline():
    def gain(rows, **settings):
        table = mslt.from_rates(rows, **settings).what_if("a:b=0.5", with_baseline=True)
        return table.contrast("scenario=changed", "scenario=baseline")

    rows = counts().query("sex == 'f'")
    slopes = slopes_of(gain(copies(rows, "events", np.eye(len(rows))), by="copy"))
    expected = np.sqrt((1 / rows["events"].to_numpy()) @ slopes**2)
    np.testing.assert_allclose(gain(rows, interval="delta")["se"], expected, 1e-4)


@pytest.mark.parametrize(
    ("method", "close", "every"),
    [("linear", "open", 9), slow("exponential", "open", 1), slow("linear", "stop", 1)],
)
def test_durations(method, close, every):
    rows = counts(durations=(0, 2, 4, 6), ages=(60, 62, 64))
    asked = [*questions(63, 65.5), ("reward", {"rewards": BY_DURATION, "at": "all"})]
    check_counts(mslt.from_durations, rows, asked[::every], method=method, close=close)


@pytest.mark.slow
def test_durations_that_borrow_a_rate_count_its_error_once():
    rows = counts(durations=(0, 2, 4), ages=(60, 62, 64))
    rows.loc[(rows["duration"] == 2) & (rows["age"] == 62), ["events", "exposure"]] = 0
    check_counts(mslt.from_durations, rows, questions(63, 65)[:1], sparse="nearest-age")


def test_groups_that_share_a_life_table_share_its_errors():
    """The groups start at different ages, and the life table's intervals are wider than theirs."""
    rows = counts(durations=(0, 2)).query("to != 'dead' and (sex == 'f' or age > 60)")
    deaths = pd.DataFrame({"age": [60, 64, 66], "deaths": [30.0, 50, 80], "exposure": 700})

    def gap(deaths, **settings):
        table = mslt.from_durations(rows_now, mortality=deaths, by="sex", **settings)
        return table.contrast("sex=f", "sex=m", at=62, until=68)

    # So many moves leave only the error of the deaths.
    rows_now = rows.assign(events=rows["events"] * 1e10, exposure=rows["exposure"] * 1e10)
    moved = [
        [
            values_of(gap(deaths.assign(deaths=deaths["deaths"] * (1 + s * own))))
            for own in np.eye(3)
        ]
        for s in (STEP, -STEP)
    ]
    expected = np.sqrt((1 / deaths["deaths"].to_numpy()) @ (np.subtract(*moved) / 2 / STEP) ** 2)
    np.testing.assert_allclose(gap(deaths, interval="delta")["se"], expected, 1e-3, 1e-5)


def histories(people=240):
    """Simulated spells with late entry, ties and recovery, in nine clusters of three strata."""
    random, rows = np.random.default_rng(2), []
    for person in range(people):
        age, state = 60 + 3 * random.random() * (person % 3 == 0), "ab"[person % 5 < 2]
        own = person, "fm"[person % 2], person % 9, person % 9 // 3, random.uniform(0.5, 2)
        age, last = round(age, 1), round(random.uniform(64, 72), 1)
        while state != "dead" and age < last:
            end = round(age + 0.1 + random.exponential(4), 1)
            to = "dead" if random.random() < 0.4 else "ab"[state == "a"]
            rows.append((*own, age, min(end, last), state, to if end <= last else None))
            age, state = end, to
    columns = ["id", "sex", "psu", "stratum", "w", "age_start", "age_end", "from", "to"]
    return pd.DataFrame(rows, columns=columns)


def check_spells(rows, asked, change=lambda table: table, **settings):
    design = {"weight": "w", "strata": "stratum", "cluster": "psu", "interval": "delta"}
    table = change(mslt.from_spells(rows, by="sex", **design, **settings))
    many = copies(rows, "w", [rows["psu"] == psu for psu in range(9)])
    many["id"] += 1000 * many["copy"]
    copied = change(mslt.from_spells(many, by="copy,sex", weight="w", **settings))

    def errors(slopes):
        return np.sqrt(np.diag(design_covariance(np.arange(9) // 3, slopes)))

    assert_same_errors(table, copied, errors, asked)


@pytest.mark.parametrize(
    ("settings", "asked"),
    [
        ({}, slice(1)),
        slow({}, slice(None)),
        slow({"close": "stop", "radix": "a=3,b=1"}, slice(1)),
        slow({"max_duration": 4, "first_spell": "zero", "close": "stop"}, slice(0, None, 7)),
        ({"max_duration": 2, "first_spell": "zero", "duration_in": "b"}, slice(1, 2)),
        ({"method": "aalen-johansen"}, slice(1, 2)),
        slow({"method": "aalen-johansen"}, slice(None)),
    ],
)
def test_spells_with_a_design_and_an_observed_mix(settings, asked):
    check_spells(histories(), questions(63.05, 67.25)[asked], ages="60:66", width=2, **settings)


@pytest.mark.slow
def test_spells_that_borrow_a_rate():
    rows = histories()
    rows = rows[(rows["from"] == "a") | (rows["age_end"] <= 62) | (rows["age_start"] >= 64)]
    check_spells(rows, questions(63, 67)[:1], ages="60:66", width=2, sparse="nearest")


@pytest.mark.slow
def test_a_scenario_on_aalen_johansen_steps():
    def change(table):
        return table.what_if("a:dead=0.5")

    asked = questions(63, 67)[:1]
    check_spells(histories(), asked, change, ages="60:64", width=2, method="aalen-johansen")


@pytest.mark.parametrize("design", [{}, {"strata": "stratum", "cluster": "psu"}])
def test_spells_in_any_order_in_small_batches_or_saved_give_the_same_errors(
    monkeypatch, tmp_path, design
):
    rows, settings = histories(), {"ages": "62:66", "width": 2, "weight": "w", "interval": "delta"}
    whole = mslt.from_spells(rows, **settings, **design).expectancy()
    monkeypatch.setattr(influence, "SPELLS_AT_ONCE", 7)
    monkeypatch.setattr(influence, "SPELLS_PER_COLUMN", 0)
    table = mslt.from_spells(rows.sample(frac=1, random_state=1), **settings, **design)
    table.save(tmp_path / "t.mslt")
    both = whole.merge(mslt.load(tmp_path / "t.mslt").expectancy(), on=["start", "state"])
    np.testing.assert_allclose(both["se_x"], both["se_y"], 1e-6)


@pytest.mark.parametrize("method", ["exponential", "aalen-johansen"])
def test_a_small_group_has_the_errors_of_its_own_people(method):
    rows = histories().assign(part=lambda rows: rows["id"] < 25)
    many = pd.concat([rows, *(rows.assign(id=rows["id"] + 1000 * k, part=False) for k in (1, 2))])
    settings = {"ages": "60:62", "width": 2, "close": "stop", "method": method, "interval": "delta"}
    found = mslt.from_spells(many, by="part", **settings).expectancy()
    alone = mslt.from_spells(rows[rows["part"]], **settings).expectancy()
    both = alone.merge(found.tail(len(alone)), on=["start", "state"])
    np.testing.assert_allclose(both["se_x"], both["se_y"], 1e-6)


@pytest.mark.parametrize("method", ["exponential", "aalen-johansen"])
def test_replicate_weights_give_the_errors_of_their_design(method):
    """With two clusters in a stratum, half samples from a Hadamard matrix lose nothing."""
    rows = histories().query("psu < 6")
    rows = rows.assign(stratum=rows["psu"] // 2)
    signs = np.array([[1, 1, 1], [-1, 1, -1], [1, -1, -1], [-1, -1, 1]])
    for place, own in enumerate(signs):
        rows[f"r{place}"] = rows["w"] * (1 + 0.5 * own[rows["stratum"]] * (-1) ** rows["psu"])
    settings = {"method": method, "ages": "60:66", "width": 2, "weight": "w", "interval": "delta"}
    fay = mslt.from_spells(rows, replicate_weights="r*", replicate_scale=1, **settings)
    designed = mslt.from_spells(rows, strata="stratum", cluster="psu", **settings)
    np.testing.assert_allclose(fay.expectancy()["se"], designed.expectancy()["se"], 1e-6)
