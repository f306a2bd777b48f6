"""`from_durations` and `mslt durations`: cases by hand, outside references and awkward input."""

import numpy as np
import pandas as pd
import pytest

import mslt
from mslt import MsltError

from support import frame, noted, pick, reference, shared, years

# Married people divorce at 0.2 in their first year and 0.1 later; everyone dies at 0.1.
SMALL = """
    age,duration,from,to,rate
    50,0,married,divorced,0.2
    50,,married,dead,0.1
    50,,divorced,dead,0.1
    51,0,married,divorced,0.2
    51,1,married,divorced,0.1
    51,,married,dead,0.1
    51,,divorced,dead,0.1
    52,0,married,divorced,0.2
    52,1,married,divorced,0.1
    52,,married,dead,0.1
    52,,divorced,dead,0.1
"""


def small(**settings):
    return mslt.from_durations(frame(SMALL), **{"radix": "married", **settings})


def example(last_age=30):
    rows = mslt.datasets.load("durations")
    return rows[rows["age"] <= last_age].astype({"duration": float})


def counted(rows, exposure=1000.0):
    return rows.assign(events=rows["rate"] * exposure, exposure=exposure).drop(columns="rate")


def same(first, second):
    found, expected = (each.expectancy(at="all") for each in (first, second))
    pd.testing.assert_frame_equal(found, expected, atol=1e-12, rtol=1e-12)


def test_rates_by_hand():
    # Age 50 has duration 0 only, so exits are 0.3. At 51 everyone has duration 1: exits are 0.2
    # from then on, and 1 / 0.2 married years remain.
    married = (1 - np.exp(-0.3)) / 0.3 + np.exp(-0.3) / 0.2
    table = small()
    assert years(table, state="married") == pytest.approx(married, abs=1e-12)
    assert years(table) == pytest.approx(10, abs=1e-12)
    # Duration 0 at the 51st birthday reaches 1 during that year: (0.2 + 0.1) / 2 + 0.1 = 0.25.
    ahead = table.measure("duration-expectancy", at=51)
    expected = (1 - np.exp(-0.25)) / 0.25 + np.exp(-0.25) / 0.2
    assert pick(ahead, duration=0, state="married")["years"] == pytest.approx(expected, abs=1e-12)
    assert ahead[ahead["start"] == "divorced"]["duration"].isna().all()
    row = pick(table.measure("duration-table", cohort_size=1), age=51, duration=1)
    assert row["l"] == pytest.approx(np.exp(-0.3))
    assert row["L"] == pytest.approx(np.exp(-0.3) * (1 - np.exp(-0.2)) / 0.2)
    assert row["T"] == pytest.approx(np.exp(-0.3) / 0.2)
    assert row["e"] == pytest.approx(np.exp(-0.3) / 0.2 / np.exp(-0.1))


def test_probabilities_by_hand():
    # The last step repeats as durations rise: 0.7 of the first step stay, and 0.8 of each later
    # one. Those who leave live half of their step: 0.85 + 0.7 * 0.9 / 0.2 = 4.
    rows = frame(SMALL).query("age == 52").rename(columns={"rate": "probability"})
    assert years(mslt.from_durations(rows), "married", "married") == pytest.approx(4)
    # Leaving at the end of the step gives 1 + 0.7 / 0.2.
    for table in (
        mslt.from_durations(rows, timing="end"),
        mslt.from_durations(rows.assign(time_in_origin=1.0)),
    ):
        assert years(table, "married", "married") == pytest.approx(4.5)
    assert years(mslt.from_durations(rows), "married", "married", until=54) == pytest.approx(1.48)


@pytest.mark.parametrize("close", ["open", "stop"])
@pytest.mark.parametrize("method", ["linear", "exponential"])
def test_the_marital_reference(method, close):
    table = mslt.from_durations(
        shared("data/marital_durations.csv"),
        method=method,
        close=close,
        keep="cohabiting:married",
        radix="single",
    )
    found = table.expectancy()
    expected = reference("durations")["data/marital_durations.csv"]["years_at_15"]
    for state, value in expected[f"{method}, close {close}"].items():
        assert pick(found, start="all", state=state)["years"] == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize("close", ["open", "stop", "die"])
@pytest.mark.parametrize("width", [1, 5, 0.25])
def test_rates_that_ignore_duration_give_the_ordinary_table(width, close):
    plain = example(24).query("~(duration > 0)").drop(columns="duration")
    plain["age"] *= width
    rows = plain.merge(pd.DataFrame({"duration": width * np.arange(3)}), how="cross")
    settings = {"radix": "single=2,married=1", "close": close}
    same(mslt.from_durations(rows, **settings), mslt.from_rates(plain, **settings))
    steps = {"rate": "probability"}
    same(
        mslt.from_durations(rows.rename(columns=steps), **settings),
        mslt.from_probabilities(plain.rename(columns=steps), **settings),
    )


def test_individuals_with_exact_durations_agree_within_their_error():
    # People move in continuous time at rates read off their exact age and duration.
    rows = example(40).query("duration <= 6 or duration != duration")
    names = ["single", "married", "divorced", "dead"]
    rates = np.zeros((23, 7, 4, 4))
    for age, duration, origin, to, rate in rows.itertuples(index=False):
        at = slice(None) if np.isnan(duration) else int(duration)
        rates[age - 18, at, names.index(origin), names.index(to)] = rate
    random, people = np.random.default_rng(1), 200_000
    state, (entered, now), lived = (
        np.zeros(people, int),
        np.zeros((2, people)),
        np.zeros((people, 4)),
    )
    most = rates.sum(axis=-1).max()
    while len(who := np.flatnonzero(now < 23)):
        later = np.minimum(now[who] + random.exponential(1 / most, len(who)), 23)
        lived[who, state[who]] += later - now[who]
        now[who], who = later, who[later < 23]
        duration = np.minimum(now[who] - entered[who], 6).astype(int)
        chances = rates[now[who].astype(int), duration, state[who]].cumsum(axis=1) / most
        to = (random.random((len(who), 1)) > chances).sum(axis=1)
        who, to = who[to < 4], to[to < 4]
        state[who], entered[who] = to, now[who]
    table = mslt.from_durations(rows, radix="single", close="stop")
    for place, name in enumerate(names[:3]):
        error = lived[:, place].std() / np.sqrt(people)
        assert years(table, state=name) == pytest.approx(lived[:, place].mean(), abs=4 * error)


def test_the_tables_by_duration_add_up():
    table = mslt.from_durations(example(), radix={"single": 1, ("married", 0): 1})
    for by_birth in (False, True):
        keys, columns = ["age", "start", "state"], ["l", "L", "T", "e"]
        parts = table.measure("duration-table", by_birth=by_birth).groupby(keys)[columns].sum()
        whole = table.to_frame(by_birth=by_birth).set_index(keys).loc[parts.index, columns]
        np.testing.assert_allclose(parts, whole, rtol=1e-10)
    people = table.measure("duration-table", at=27).query("state == 'married' and l > 0")
    ahead = table.measure("duration-expectancy", at=27).query("start == state == 'married'")
    both = people.merge(ahead, on="duration")
    mean = np.average(both["years"], weights=both["l"])
    assert years(table, "married", "married", at=27) == pytest.approx(mean)


def test_the_pooled_side_is_the_ordinary_table_of_the_tables_own_rates():
    table = mslt.from_durations(example(), radix="single=1,married=1,divorced=1")
    lived = table.to_frame().rename(columns={"state": "from", "L": "exposure"})
    moves = table.measure("moves").rename(columns={"value": "events"})
    own = moves.merge(lived[["age", "from", "exposure"]]).drop(columns="start")
    expected = mslt.from_rates(own, radix="single=1,married=1,divorced=1").expectancy(at=25)
    sides = table.measure("duration-effect", at=25).groupby("model")["years"].apply(np.array)
    np.testing.assert_allclose(sides["pooled"], expected["years"], atol=1e-9)
    np.testing.assert_allclose(sides["by duration"], table.expectancy(at=25)["years"])
    np.testing.assert_allclose(sides["difference"], sides["by duration"] - sides["pooled"])
    assert np.abs(sides["difference"]).max() > 0.5
    with pytest.raises(MsltError, match="`radix`"):
        mslt.from_durations(example()).measure("duration-effect")


def test_a_radix_carries_durations():
    rows = frame(SMALL).query("age > 50")
    for radix in ("married:1", "married:7=3", {("married", 1): 1}):
        table = mslt.from_durations(rows, radix=radix)
        assert years(table, state="married") == pytest.approx(5)
    with pytest.raises(MsltError, match="married at age 50, duration 1 has no row"):
        small(radix="married:1").expectancy()
    for radix, words in (("married:0.5", "multiples of 1"), ("divorced:1", "age alone")):
        with pytest.raises(MsltError, match=words):
            small(radix=radix)


def test_a_move_to_the_same_state_restarts_the_duration():
    # Open interval: a long job is restarted at 0.3 or ends at 0.1; a new one ends at 0.5.
    rows = frame("""
        age,duration,from,to,rate
        50,0,job,dead,0.5
        50,1,job,dead,0.1
        50,1,job,new_job,0.3
    """)
    table = mslt.from_durations(rows, restart="new_job", radix="job:1")
    assert years(table) == pytest.approx(1 / 0.4 + 0.75 / 0.5)
    assert noted(table.notes, "restart its duration", "job")
    assert pick(table.measure("moves", cohort_size=1), to="job")["value"] == pytest.approx(0.75)
    recoded = rows.replace("new_job", "job")
    same(mslt.from_durations(recoded, radix="job:1"), table)
    assert years(mslt.from_durations(recoded, radix="job:1", keep="job:job")) == pytest.approx(10)
    # In steps: e1 = 0.95 + 0.6 e1 + 0.3 e0 and e0 = 0.75 + 0.5 e1, so e1 = 4.7.
    steps = rows.rename(columns={"rate": "probability"})
    steps.loc[3] = [50, 1, "job", "job", 0.6]
    assert years(mslt.from_durations(steps, restart="new_job", radix="job:1")) == pytest.approx(4.7)


class TestMortality:
    moves = frame(SMALL).query("to != 'dead'")
    settings = (("radix", "married"), ("absorbing", "dead"))

    def table(self, mortality, moves=None, **more):
        moves = self.moves if moves is None else moves
        return mslt.from_durations(moves, mortality=mortality, **dict(self.settings) | more)

    def test_every_form_gives_the_same_table(self):
        by_age = pd.DataFrame({"age": [50, 51, 52], "rate": 0.1})
        by_state = by_age.merge(pd.DataFrame({"state": ["married", "divorced"]}), how="cross")
        by_duration = by_state.merge(pd.DataFrame({"duration": [0, 1]}), how="cross")
        for rows in (by_age, by_state, by_duration):
            for form in (rows, rows.rename(columns={"rate": "mx"}), counted(rows)):
                same(self.table(form), small())
        same(self.table(None, pd.concat([self.moves, by_age.assign(to="dead")])), small())

    def test_a_life_table_on_other_ages(self):
        same(
            self.table(pd.DataFrame({"age": [40, 45, 50, 55], "mx": [0.3, 0.2, 0.1, 0.1]})), small()
        )
        # The open interval takes in the later ages: 0.1 for a year, and then 0.5.
        longer = pd.DataFrame({"age": [50, 51, 52, 53], "mx": [0.1, 0.1, 0.1, 0.5]})
        expected = (1 - np.exp(-0.1)) / 0.1 + np.exp(-0.1) / 0.5
        assert years(self.table(longer), at=52) == pytest.approx(expected, abs=1e-3)
        with pytest.raises(MsltError, match="covers ages 51"):
            self.table(longer[1:])

    def test_a_high_rate_in_a_wide_interval_is_kept(self):
        moves = frame("age,duration,from,to,rate\n90,0,married,divorced,0\n95,0,married,divorced,0")
        table = self.table(pd.DataFrame({"age": [90, 95], "mx": [0.5, 0.5]}), moves, sparse="zero")
        assert years(table) == pytest.approx(2)

    def test_probabilities_add_unless_they_sum_to_one_already(self):
        steps = self.moves.rename(columns={"rate": "probability"})
        qx = pd.DataFrame({"age": [50, 51, 52], "qx": 0.1})
        whole = frame(SMALL).rename(columns={"rate": "probability"})
        same(self.table(qx, steps), self.table(None, whole))
        stays = steps.assign(to="married", probability=1 - steps["probability"])
        among = self.table(qx, pd.concat([steps, stays]))
        whole.loc[whole["to"] == "divorced", "probability"] *= 0.9
        same(among, self.table(None, whole))
        assert noted(among.notes, "among survivors")

    def test_groups_are_matched(self):
        moves = pd.concat([self.moves.assign(sex=sex) for sex in "fm"])
        deaths = pd.DataFrame({"sex": ["m", "F"], "age": 50, "mx": [0.2, 0.1]})
        found = self.table(deaths, moves, by="sex").expectancy()
        totals = found.query("start == 'all' and state == 'total'")["years"]
        np.testing.assert_allclose(totals, [10, 5])
        with pytest.raises(MsltError, match="no life table for sex=f"):
            self.table(deaths[:1], moves, by="sex")

    def test_a_file_that_would_be_ignored_is_refused(self):
        with pytest.raises(MsltError, match="adds nothing"):
            self.table(pd.DataFrame({"age": [50], "mx": 0.2}), frame(SMALL))

    def test_one_count_of_deaths_is_one_source_of_error(self):
        # Total years are 1 / rate, whose relative error is 1 / sqrt(400) wherever it is used.
        deaths = pd.DataFrame({"age": [50], "deaths": 400, "population": 4000})
        moves = pd.concat([counted(self.moves).assign(sex=sex) for sex in "fm"])
        table = self.table(deaths, moves, by="sex", draws=1000, seed=1)
        found = pick(table.expectancy(), sex="f", start="all", state="total")
        assert found["se"] == pytest.approx(0.5, rel=0.1)
        gap = pick(table.contrast("sex=f", "sex=m"), start="all", state="total")
        assert gap["se"] < 1e-10


class TestSparse:
    rows = frame("""
        age,duration,from,to,events,exposure
        50,0,well,dead,10,100
        51,0,well,dead,20,100
        52,0,well,dead,30,100
        52,1,well,dead,40,100
        53,1,well,dead,50,100
    """)

    def test_an_empty_cell_is_an_error_only_where_someone_is(self):
        table = mslt.from_durations(self.rows)
        with pytest.raises(MsltError, match=r"well at age 51, duration 1 .* sparse="):
            table.expectancy()
        assert years(table, until=51) == pytest.approx((1 - np.exp(-0.1)) / 0.1)

    @pytest.mark.parametrize(
        ("rule", "rate"), [("nearest-duration", 0.2), ("nearest-age", 0.4), ("zero", 0.0)]
    )
    def test_each_rule_fills_it_and_says_so(self, rule, rate):
        table = mslt.from_durations(self.rows, sparse=rule)
        alive = table.to_frame(cohort_size=1)
        assert pick(alive, age=52, state="well")["l"] == pytest.approx(np.exp(-0.1 - rate))
        assert noted(table.notes, "2 cells", f"--sparse {rule}")

    def test_open_duration_and_open_age_pool_counts(self):
        table = mslt.from_durations(self.rows, open_duration=0, open_age=52)
        assert years(table, at=52) == pytest.approx(300 / 120)
        with pytest.raises(MsltError, match="no interval starts there"):
            mslt.from_durations(self.rows, open_duration=4)

    def test_pooling_counts_exposure_where_a_move_has_no_row(self):
        rows = frame("""
            age,duration,from,to,events,exposure
            50,0,well,dead,10,100
            50,0,well,gone,40,100
            50,1,well,dead,50,300
        """)
        table = mslt.from_durations(rows, open_duration=0, absorbing="dead,gone")
        assert years(table) == pytest.approx(400 / 100)

    def test_no_exposure_is_never_a_rate_of_zero(self):
        rows = frame("""
            age,duration,from,to,events,exposure
            108,0,well,dead,1,2
            108,1,well,dead,0,0
            109,0,well,dead,0,0
            110+,0,well,dead,0,0
        """)
        table = mslt.from_durations(rows)
        assert years(table) == pytest.approx(2)
        assert noted(table.notes, "Nobody was at risk past age 108")


def test_labels_cover_their_durations():
    rows = example(26).query("~(duration > 4)").copy()
    banded = rows[~rows["duration"].isin([2, 3])].astype({"duration": object})
    banded["duration"] = banded["duration"].map({0: "0", 1: "1-3", 4: "4+"})
    rectangle = pd.concat(
        [rows[~rows["duration"].isin([2, 3])]]
        + [rows[rows["duration"] == 1].assign(duration=d) for d in (2, 3)]
    )
    same(*(mslt.from_durations(each, radix="single") for each in (banded, rectangle)))


def test_groups_and_row_order_change_nothing():
    parts = {"a": example(25), "b": example(22), "c": example(25).query("~(duration > 2)")}
    rows = pd.concat([part.assign(g=g) for g, part in parts.items()]).sample(frac=1, random_state=1)
    together = mslt.from_durations(rows, by="g", radix="single").expectancy(at=20)
    for g, part in parts.items():
        alone = mslt.from_durations(part, radix="single").expectancy(at=20)
        np.testing.assert_allclose(together[together["g"] == g]["years"], alone["years"])


def test_draws_repeat_for_any_number_of_jobs():
    rows = counted(example(22), 1e5)
    one, two = (mslt.from_durations(rows, draws=300, seed=3, jobs=j).expectancy() for j in (1, 2))
    pd.testing.assert_frame_equal(one, two)
    assert (one.query("state == 'total'")["se"] > 0).all()


def test_the_german_job_histories(cli):
    path = shared("data/germany_glhs_jobs_by_age_and_duration.csv")
    flags = ["--restart", "new_job", "--close", "stop", "--format", "csv"]
    assert cli("durations", path, *flags).refused("no_job at age 19", "--sparse")
    run = cli("durations", path, *flags, "--sparse", "nearest-duration")
    assert "restart its duration: job" in run.err
    assert "had no data" in run.err
    assert pick(run.frame, start="all", state="total")["years"] == pytest.approx(53)
    # All 201 people are seen until their first job, so the table should match their mean wait.
    waited = pd.read_csv(path).query("`from` == 'never_worked'")["exposure"].sum() / 201
    found = pick(run.frame, start="all", state="never_worked")["years"]
    assert found == pytest.approx(waited, abs=0.05)


def test_the_remarriage_tables():
    rows = pd.read_csv(shared("data/remarriage_by_age_and_duration.csv"))
    table = mslt.from_durations(rows, by="table", close="stop")
    for name, own in rows.groupby("table"):
        first = own["age"].min()
        path = own[own["duration"] == (own["age"] - first).clip(upper=5)].sort_values("age")
        waiting = np.append(1, np.cumprod(1 - path["probability"]))
        found = pick(table.expectancy(), table=name, start="all", state="widowed")["years"]
        assert found == pytest.approx((waiting[1:] + waiting[:-1]).sum() / 2, abs=1e-10)
    assert noted(table.notes, "widowed 5+")


@pytest.mark.parametrize("column", ["rate", "probability"])
def test_ten_years_are_left_at_a_tenth_a_year(column):
    value = 0.1 if column == "rate" else 0.1 / 1.05
    rows = pd.DataFrame(
        {"age": 50, "duration": range(4), "from": "in", "to": "dead", column: value}
    )
    assert years(mslt.from_durations(rows)) == pytest.approx(10)


HEAD = "age,duration,from,to,rate\n"
STEPS = "age,duration,from,to,probability\n"


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        ("age,from,to,rate\n50,a,dead,0.1", [], ["duration", "mslt rates"]),
        (HEAD + "50,0,a,dead,0.1\n50,0,a,dead,0.2", [], ["lines 2, 3", "same age, duration"]),
        (HEAD + "50,0,a,dead,.1\n51,0,a,dead,.1\n53,0,a,dead,.1\n54,0,a,dead,.1", [], ["even"]),
        (HEAD + "50,0,a,dead,0.1\n55,1,a,dead,0.1", [], ["line 3", "width 5"]),
        (HEAD + "50,0-2,a,dead,.1\n50,1,a,dead,.1\n51,3,a,dead,.1", [], ["overlaps"]),
        (HEAD + "50,-1,a,dead,0.1", [], ["line 2", "duration"]),
        (HEAD + "50,0,a,dead,-0.1", [], ["negative"]),
        (HEAD + "50,0,a,dead,", [], ["a at age 50, duration 0", "blank"]),
        (HEAD + "50,0,a,dead,25", [], ["--per"]),
        (HEAD + "50,0,a,dead,0.1\n50,1,a,dead,0", ["--radix", "a:1"], ["infinite"]),
        (STEPS + "50,0,a,dead,0.1\n50,1,a,dead,0", [], ["infinite"]),
        (
            HEAD + "50,0,a,dead,0.6\n55,0,a,dead,0.6",
            ["--method", "linear"],
            ["age 50", "exponential"],
        ),
        (STEPS + "50,0,a,a,0.7\n50,0,a,dead,0.4", [], ["sum to 1.1"]),
        (STEPS + "50,0,a,dead,0.4", ["--method", "linear"], ["--timing"]),
        (HEAD + "50,0,a,dead,0.4", ["--timing", "end"], ["--method"]),
        (HEAD + "50,0,a,dead,0.4", ["--draws", "10"], ["events and exposure"]),
        (HEAD + "50,0,a,dead,0.4", ["--keep", "a:dead"], ["no duration to keep"]),
        (HEAD + "50,0,a,dead,0.4", ["--restart", "a"], ["--restart"]),
        (HEAD + "50,0,a,dead,0.4\n50,,,a,0.1", [], ["line 3", "only deaths"]),
        (HEAD + "50,0,a,dead,0.4\n50,0,a,deda,0.1", [], ["typing slip"]),
        (HEAD + "50,0,a,dead,0.4\n50,9999999999,a,dead,0.1\n51,0,a,dead,1", [], ["limit"]),
    ],
)
def test_bad_input_gets_one_message(cli, write, text, flags, words):
    run = cli("durations", write(text), *flags)
    assert run.refused(*words), run.err


def test_rounded_probabilities_are_rescaled_and_spellings_joined():
    rows = frame(STEPS + "50,0,A,a ,0.333\n50,0,a,dead,0.333\n50,0,a,gone,0.333")
    table = mslt.from_durations(rows, absorbing="dead,gone", timing="end")
    assert years(table) == pytest.approx(1.5)
    assert noted(table.notes, "missed a sum of 1")


def test_the_measures_refuse_a_table_without_durations():
    table = mslt.from_rates(frame("age,from,to,rate\n50,a,dead,0.1"))
    with pytest.raises(MsltError, match="depend on duration"):
        table.measure("duration-table")


def test_the_note_on_an_open_interval_gives_the_rate_that_is_used():
    rows = frame("age,duration,from,to,rate\n50,0,a,dead,0.1\n50,1,a,dead,0.3")
    table = mslt.from_durations(rows)
    assert years(table) == pytest.approx(1 / 0.2)
    assert noted(table.notes, "open last interval", "mean rates")


def test_the_notes_say_whom_a_starting_mix_from_exposure_leaves_out():
    rows = frame("age,duration,from,to,events,exposure\n60,0-4,m,s,1,10\n61,0-4,m,s,1,10")
    table = mslt.from_durations(rows, mortality=frame("age,mx\n60,0.1\n61,0.1"), absorbing="dead")
    assert noted(table.notes, "Nobody starts in s")
    assert noted(table.notes, "band of durations")
