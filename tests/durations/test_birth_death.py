"""The birth-death table and the law of its counts."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import mslt
from mslt import MsltError
from mslt.core.birth_death import Trajectory, birth_death_families
from mslt.core.count_laws import Families

from support import frame, noted, pick, shared, years

# One year of a cohort of 1,000, of whom 40 are lost, and then an open interval.
COHORT = """
    age,from,to,events,exposure
    60,H,U,40,760
    60,H,dead,40,760
    60,H,lost,32,760
    60,U,H,20,190
    60,U,dead,20,190
    60,U,lost,8,190
    61+,H,dead,70,700
    61+,U,dead,40,200
"""


def health(ages=range(50, 101)):
    moves = {("H", "U"): (0.01, 0.07), ("U", "H"): (0.3, -0.04)}
    moves |= {("H", "dead"): (0.003, 0.09), ("U", "dead"): (0.02, 0.07)}
    rows = [(x, *move, a * np.exp(b * (x - 50))) for x in ages for move, (a, b) in moves.items()]
    return pd.DataFrame(rows, columns=["age", "from", "to", "rate"])


def forward_equations(start, most, spans):
    """Solve Islam's equation 9. Each span is (years, lambda(t), mu(t), immigration)."""
    n, chances = np.arange(most + 1), np.eye(most + 1)[start]

    def change(t, p, birth, death, immigration):
        up, down = (n * birth(t) + immigration) * p, n * death(t) * p
        return np.append(0, up[:-1]) + np.append(down[1:], 0) - up - down

    for length, *rates in spans:
        solved = solve_ivp(
            change, (0, length), chances, "DOP853", args=rates, rtol=1e-11, atol=1e-14
        )
        chances = solved.y[:, -1]
    return chances


def test_a_cohort_by_hand():
    # At 60 there were 760 + (112 - 20) / 2 = 806 in H and 190 + (48 - 40) / 2 = 194 in U. Losses
    # are no exit, so H changes at (20 - 80) / 760 a year and U at (40 - 40) / 190.
    table = mslt.birth_death(frame(COHORT), kind="cohort", lost="lost")
    full, later = table.to_frame(cohort_size=1000), 806 * np.exp(-60 / 760)
    assert pick(full, age=60, state="H")["l"] == pytest.approx(806)
    assert pick(full, age=61, state="H")["l"] == pytest.approx(later)
    assert pick(full, age=61, state="U")["l"] == pytest.approx(194)
    assert pick(full, age=60, state="H")["T"] == pytest.approx((806 + later) / 2 + later / 0.1)
    assert table.absorbing == ("dead",)
    assert noted(table.notes, "40 people", "not exits")
    assert not noted(table.notes, "Losses differ")


def test_an_unlike_radix_warns_even_where_the_total_holds():
    # The cohort's moves balance, so neither state changes, though the rates would even them out.
    rows = frame("age,from,to,events,exposure\n0,H,U,10,100\n0,U,H,10,100")
    rows = pd.concat([rows, rows.assign(age=1)])
    table = mslt.birth_death(rows, kind="cohort", radix="H=0.8,U=0.2", close="stop")
    assert noted(table.notes, "Warning", "+0.000%", f"{0.3 * (1 - np.exp(-0.2)):.3%}")


def test_an_empty_state_by_hand():
    # H empties at 0.3 and sends on 0.2 of its years; entrants to U leave at 0.5.
    rows = frame("age,from,to,rate\n0,H,U,0.2\n0,H,dead,0.1\n0,U,dead,0.5")
    table = mslt.birth_death(pd.concat([rows, rows.assign(age=1)]), radix="H")
    entries = 0.2 * (1 - np.exp(-0.3)) / 0.3
    found = pick(table.to_frame(cohort_size=1), age=1, state="U")["l"]
    assert found == pytest.approx(entries * (1 - np.exp(-0.5)) / 0.5, abs=1e-12)
    assert noted(table.notes, "fewer people than entered it (U)")


def test_period_data_reach_the_fixed_point():
    rows = health(range(70, 80))
    table = mslt.birth_death(rows, radix="H=0.7,U=0.3")
    alive = table.to_frame().pivot(index="age", columns="state", values="l")[["H", "U"]].to_numpy()
    growth = np.diff(np.log(alive), axis=0)
    at_risk = np.diff(alive, axis=0) / growth
    to_u, to_h, h_dies, u_dies = rows["rate"].to_numpy().reshape(-1, 4)[:-1].T
    entries = np.column_stack([to_h * at_risk[:, 1], to_u * at_risk[:, 0]])
    exits = np.column_stack([to_u + h_dies, to_h + u_dies])
    np.testing.assert_allclose(growth, entries / at_risk - exits, atol=1e-11)
    # The observed exposure is history, and changes nothing.
    exposure = np.where(rows["from"] == "H", 50.0, 9000.0)
    counted = rows.assign(events=rows["rate"] * exposure, exposure=exposure).drop(columns="rate")
    assert years(mslt.birth_death(counted, radix="H=0.7,U=0.3")) == pytest.approx(years(table))


def assert_close_to_exponential(rows, states, share):
    radix = dict(zip(states, (1 - share, share), strict=True))
    ours = mslt.birth_death(rows, radix=radix).expectancy(at="all")
    exact = mslt.from_rates(rows, radix=radix).expectancy(at="all").query("start == 'all'")
    early = (ours["age"] <= 90).to_numpy()
    np.testing.assert_allclose(ours["years"][early], exact["years"][early], atol=0.05)


@pytest.mark.parametrize("share", [0, 0.0001, 0.01, 0.1, 0.5, 0.9, 0.9999, 1])
def test_every_radix_is_close_to_the_exponential_table(share):
    assert_close_to_exponential(health(), ("H", "U"), share)


@pytest.mark.parametrize("share", [0, 0.0001, 0.5, 1])
def test_a_published_schedule_is_close_to_the_exponential_table(share):
    steps = pd.read_csv(shared("data/lievre_2003_annual_probabilities.csv")).query("sex == 'f'")
    rows = mslt.from_probabilities(steps).measure("rates", until=110)
    rows = rows.rename(columns={"start": "from", "state": "to", "value": "rate"})
    assert_close_to_exponential(rows, ("healthy", "disabled"), share)


def test_a_cohort_that_follows_the_rates_gives_their_table():
    rows = health()
    exact = mslt.from_rates(rows, radix="H")
    lived = exact.to_frame().rename(columns={"state": "from", "L": "exposure"})
    rows = rows.merge(lived[["age", "from", "exposure"]])
    rows["events"] = rows.pop("rate") * rows["exposure"]
    table = mslt.birth_death(rows, kind="cohort", radix="H")
    assert years(table, state="H") == pytest.approx(years(exact, state="H"), abs=0.05)
    assert years(table, state="U") == pytest.approx(years(exact, state="U"), abs=0.05)


def test_the_drift_is_against_constant_rates_and_large_ones_warn():
    rows = health(range(50, 101, 10))
    table = mslt.birth_death(rows, radix="U")
    drift, exact = table.measure("drift"), mslt.from_rates(rows, radix="U").to_frame()
    np.testing.assert_allclose(drift["alive"], exact.query("state == 'total'")["l"], rtol=1e-11)
    np.testing.assert_allclose(drift["l"], table.to_frame().query("state == 'total'")["l"])
    np.testing.assert_allclose(drift["drift"], drift["l"] - drift["alive"], atol=1e-9)
    assert noted(table.notes, "Warning", "change too fast")
    assert noted(table.notes, f"{drift['drift'].abs().max() / 1e5:.3%} of the radix")


@pytest.mark.parametrize(("close", "last"), [("open", 10), ("die", 2.5), ("stop", 4.0163266)])
def test_closing_rules(close, last):
    # Stopping: 5 (1 + exp(-0.5)) / 2.
    table = mslt.birth_death(frame("age,from,to,rate\n20,a,dead,0.01\n25,a,dead,0.1"), close=close)
    assert years(table, at=25) == pytest.approx(last)


def test_the_law_matches_the_differential_equations_with_changing_rates():
    # lambda = 0.03 + 0.002 t and mu = 0.05 + 0.004 t for ten years, from five people.
    expected = forward_equations(
        5, 60, [(10, lambda t: 0.03 + 0.002 * t, lambda t: 0.05 + 0.004 * t, 0)]
    )
    np.testing.assert_allclose(
        expected[:4], [0.01821993, 0.08321893, 0.17334698, 0.22219839], atol=1e-8
    )
    t = (np.arange(2001)[:, None] + 0.5) / 200
    course = Trajectory(5 + 0 * t, 0 * t, 0 * t, 0.03 + 0.002 * t, 0.05 + 0.004 * t, 0 * t)
    law = birth_death_families(course, np.full(2001, 1 / 200), np.array([2000])).at((0, 0))
    np.testing.assert_allclose(law.probabilities()[1][:61], expected, atol=1e-8)
    assert (law.mean, law.variance) == pytest.approx((3.70409110, 3.50957534), abs=1e-7)


def test_a_tables_law_matches_the_differential_equations_from_an_empty_state():
    table = mslt.birth_death(health(range(80, 86)), radix="H")
    course = table._data.blocks[0].source.estimate(slice(0, 1)).course()
    found = table.measure("count-probabilities", at=85, cohort_size=20, counts="0:90")
    moments = table.measure("counts", at=85, cohort_size=20)
    for place, (state, start) in enumerate((("H", 20), ("U", 0))):
        arrays = (each[0, 0, :5, place] for each in (course.births, course.exits, course.arrivals))
        spans = [
            (1, lambda t, b=birth: b, lambda t, m=mu: m, 20 * arrived * mu / (1 - np.exp(-mu)))
            for birth, mu, arrived in zip(*arrays, strict=True)
        ]
        expected, n = forward_equations(start, 90, spans), np.arange(91)
        own = found[(found["state"] == state) & (found["law"] == "arrivals")]
        np.testing.assert_allclose(own["probability"], expected, atol=1e-10)
        np.testing.assert_allclose(own["at_most"], expected.cumsum(), atol=1e-9)
        row = pick(moments, state=state, law="arrivals")
        assert row["mean"] == pytest.approx(
            pick(table.to_frame(85, cohort_size=20), state=state)["l"]
        )
        assert row["variance"] == pytest.approx(expected @ n**2 - (expected @ n) ** 2)
        assert row["q97.5"] == np.searchsorted(expected.cumsum(), 0.975)


def test_a_radix_of_100000_matches_the_mixture():
    alpha, beta, people = 0.6, 0.45, 100_000
    arrays = people, 0.0, (1 - alpha) / (1 - beta), beta / (1 - beta)
    counts, chances = Families(*np.array(arrays)[:, None]).probabilities()
    assert chances.sum() == pytest.approx(1, abs=1e-10)
    assert chances.min() >= 0
    lines = np.arange(38_000, 42_000)
    for count in (71_000, 72_727, 73_500):
        extra = stats.nbinom.pmf(count - lines, lines, 1 - beta)
        expected = stats.binom.pmf(lines, people, 1 - alpha) @ extra
        assert chances[counts == count][0] == pytest.approx(expected, abs=1e-13)


def test_the_closed_cohort_is_a_sum_of_binomials():
    rows = health([70, 75])
    a, b, c, d = rows["rate"][:4]
    p = expm(5 * np.array([[-a - c, a], [b, -b - d]]))
    table = mslt.birth_death(rows, radix="H=0.69,U=0.31")
    found = table.measure("count-probabilities", at=75, cohort_size=10)
    expected = np.convolve(
        stats.binom.pmf(range(8), 7, p[0, 1]), stats.binom.pmf(range(4), 3, p[1, 1])
    )
    own = found.query("state == 'U' and law == 'closed cohort'")
    np.testing.assert_allclose(own["probability"], expected, atol=1e-13)
    only = mslt.birth_death(rows, radix="H").measure("counts", quantiles=[0.01, 0.5])
    row = pick(only, age=75, state="U", law="closed cohort")
    assert [row["q1"], row["q50"]] == list(stats.binom.ppf([0.01, 0.5], 100_000, p[0, 1]))
    assert pick(only, age=70, state="H", law="birth-death")["q1"] == 100_000


def test_groups_and_draws():
    # With 400 deaths at one open age, the expectancy of 10 has a standard error near 0.5.
    rows = frame("g,age,from,to,events,exposure\na,50,H,dead,400,4000\nb,50,H,dead,100,500")
    one, two = (
        mslt.birth_death(rows, by="g", draws=1000, seed=1, jobs=j).expectancy() for j in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two)
    np.testing.assert_allclose(one.query("state == 'total'")["years"], [10, 5])
    np.testing.assert_allclose(one.query("state == 'total'")["se"], [0.5, 0.5], rtol=0.1)


def test_an_empty_cell_matters_only_where_someone_is():
    rows = frame("age,from,to,events,exposure\n50,H,dead,1,10\n50,U,dead,0,0")
    assert years(mslt.birth_death(rows)) == pytest.approx(10)
    with pytest.raises(MsltError, match=r"row 2: U at age 50 .* no exposure"):
        mslt.birth_death(rows, radix="U").expectancy()


RATES = "age,from,to,rate\n50,H,U,0.1\n50,U,dead,0.1\n51,H,U,0.1\n51,U,dead,0.1"
START = ["--radix", "H"]


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        (RATES, [], ["starting mix", "--radix"]),
        (RATES, [*START, "--kind", "cohort"], ["events and exposure"]),
        (RATES, [*START, "--lost", "gone"], ["--lost", "gone"]),
        (RATES, [*START, "--lost", "U"], ["--lost"]),
        (RATES, [*START, "--counts", "1:2"], ["--counts does not apply"]),
        (RATES, [*START, "--measure", "counts", "--cohort-size", "2.5"], ["whole number"]),
        (RATES, [*START, "--measure", "count-probabilities", "--counts", "9:2"], ["no range"]),
        (RATES, [*START, "--measure", "count-probabilities", "--counts", "0:1e9"], ["rows"]),
        (RATES[:-3] + "0", START, ["age 51", "infinite"]),
        (COHORT, [], ["dead, lost"]),
    ],
)
def test_bad_input_gets_one_message(cli, write, text, flags, words):
    run = cli("birth-death", write(text), *flags)
    assert run.refused(*words), run.err


def test_the_command_gives_the_law_of_counts(cli, write):
    flags = ["--measure", "count-probabilities", "--cohort-size", 2, "--at", 51, "--format", "csv"]
    found = cli("birth-death", write(RATES), *START, *flags).frame
    row = pick(found, state="H", law="birth-death", count=2)
    assert row["probability"] == pytest.approx(np.exp(-0.2))


def test_a_state_whose_only_rows_are_losses_does_not_shift_the_others():
    rows = frame("""
        age,from,to,events,exposure
        60,A,lost,3,100
        60,H,dead,10,100
        60,U,dead,20,100
        """)
    table = mslt.birth_death(rows, lost="lost", radix="H")
    assert table.states == ("A", "H", "U")
    assert years(table, state="H") == pytest.approx(1 / 0.1)


THIN = """
    age,from,to,events,exposure
    60,well,ill,60,4300
    60,well,dead,40,4300
    60,ill,dead,15,350
    65,well,dead,40,4000
    65,ill,dead,15,350
"""


def test_islams_parameters_and_law_in_a_thin_state():
    table = mslt.birth_death(frame(THIN), kind="cohort", radix="well=900,ill=50", close="stop")
    birth, death = 60 / 350, 15 / 350
    # With constant rates his integrals are Kendall's closed forms.
    growth = np.exp(5 * (birth - death))
    beta = birth * (growth - 1) / (birth * growth - death)
    found = table.measure("birth-death-parameters", cohort_size=950)
    assert pick(found, age=60, state="ill")[["lambda", "mu"]].tolist() == pytest.approx(
        [birth, death]
    )
    assert pick(found, age=65, state="ill")[["founders", "alpha", "beta"]].tolist() == (
        pytest.approx([50, beta * death / birth, beta])
    )
    law = table.measure("count-probabilities", at=65, cohort_size=950, counts="0:250")
    expected = forward_equations(50, 250, [(5, lambda t: birth, lambda t: death, 0)])
    own = law.query("state == 'ill' and law == 'birth-death'")
    np.testing.assert_allclose(own["probability"], expected, atol=1e-10)


def test_islams_law_has_the_mean_of_a_period_table_and_starts_where_a_state_fills():
    table = mslt.birth_death(health(range(80, 86)), radix="H")
    alive = table.to_frame(cohort_size=1000).query("state == 'U'")["l"].to_numpy()
    means = table.measure("counts", cohort_size=1000).query("state == 'U' and law == 'birth-death'")
    np.testing.assert_allclose(means["mean"], alive * round(alive[1]) / alive[1])
    assert means["variance"].tolist()[:2] == [0, 0]


def test_a_few_large_families_match_the_transform():
    law = Families(*np.array([[3.0], [0.0], [60.0], [80.0]]))
    counts, chances = law.probabilities()
    np.testing.assert_allclose(law.of_counts(counts[:400])[0], chances[:400], atol=1e-12)
    shares = np.array([0.01, 0.5, 0.99])
    assert law.quantiles(shares).tolist() == np.searchsorted(chances.cumsum(), shares).tolist()


@pytest.mark.parametrize("losses", [(0.03, 0.06), (0.1, 0.0)])
def test_losses_that_differ_by_state_do_not_bias_a_cohort(losses):
    rows, settings = health(range(60, 85)), {"radix": "H=0.8,U=0.2", "close": "stop"}
    lost = pd.DataFrame({"from": ["H", "U"], "to": "lost", "rate": losses})
    seen = pd.concat([rows, rows[["age"]].drop_duplicates().merge(lost, how="cross")])
    lived = mslt.from_rates(seen, absorbing="dead,lost", **settings).to_frame()
    seen = seen.merge(lived.rename(columns={"state": "from"})[["age", "from", "L"]])
    seen = seen.assign(events=seen.pop("rate") * seen["L"], exposure=seen.pop("L"))
    table = mslt.birth_death(seen, kind="cohort", lost="lost", close="stop")
    for state in "HU":
        truth = years(mslt.from_rates(rows, **settings), state=state)
        assert years(table, state=state) == pytest.approx(truth, abs=0.02)
    assert noted(table.notes, "Losses differ")


def test_cohorts_by_birth_are_the_tables_of_one_starting_state():
    rows = health(range(70, 80))
    born = mslt.birth_death(rows, radix="H=1,U=1").to_frame(by_birth=True)
    for state in "HU":
        alone = mslt.birth_death(rows, radix=state).to_frame()
        np.testing.assert_allclose(born[born["start"] == state][["l", "L"]], alone[["l", "L"]])


@pytest.mark.parametrize(
    ("measure", "settings"),
    [("counts", {}), ("count-probabilities", {"counts": "20:22"}), ("birth-death-parameters", {})],
)
def test_counts_by_birth_are_those_of_one_starting_state(measure, settings):
    rows, asked = health(range(70, 74)), {"cohort_size": "radix", **settings}
    born = mslt.birth_death(rows, radix="H=40,U=25").measure(measure, by_birth=True, **asked)
    for state, people in ("H", 40), ("U", 25):
        alone = mslt.birth_death(rows, radix={state: people}).measure(measure, **asked)
        own = born[born["start"] == state].drop(columns="start").reset_index(drop=True)
        pd.testing.assert_frame_equal(own, alone, check_categorical=False)


def test_a_state_in_which_nobody_starts_has_no_counts_by_birth():
    table = mslt.birth_death(health(range(70, 74)), radix="H=40")
    nobody = table.measure("counts", by_birth=True, cohort_size="radix").query("start == 'U'")
    assert nobody[["mean", "variance", "q97.5"]].to_numpy().max() == 0


def test_counts_at_the_end_of_a_table_that_stops():
    rows = pd.DataFrame({"age": [0, 1], "from": "a", "to": "dead", "rate": [0.1, 0.3]})
    table, alive = mslt.birth_death(rows, radix="a", close="stop"), np.exp(-0.4)
    for at in ("all,2", 2):
        last = table.measure("counts", at=at, cohort_size=50).query("age == 2")
        # With no entries, each of the three laws is binomial.
        np.testing.assert_allclose(last["mean"], [50 * alive] * 3)
        np.testing.assert_allclose(last["variance"], 50 * alive * (1 - alive))
