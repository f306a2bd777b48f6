"""Awkward input that `rates`, `birth-death` and `durations` must all treat alike."""

import pytest

import mslt
from mslt import MsltError

from support import frame, noted, years


def by_duration(rows, **settings):
    return mslt.from_durations(rows.assign(duration=0), **settings)


every_command = pytest.mark.parametrize("build", [mslt.from_rates, mslt.birth_death, by_duration])


@every_command
@pytest.mark.parametrize("row", [",50", "3,"])
def test_a_blank_read_as_zero_does_not_wipe_out_the_events_pooled_with_it(build, row):
    rows = frame(f"""
        age,from,to,events,exposure
        65,H,dead,10,50
        65,H,U,5,50
        65,U,dead,10,50
        70,H,dead,10,50
        70,H,U,{row}
        70,U,dead,10,50
        """)
    # H is left at (20 + 5) / 100 a year, a fifth of the time for U, which lasts 5 years.
    table = build(rows, open_age=65, blank="zero", radix="H")
    assert [years(table, state=state) for state in "HU"] == pytest.approx([4, 1])
    assert noted(table.notes, "1 missing value", "--blank zero")
    with pytest.raises(MsltError, match="blank"):
        build(rows, open_age=65, radix="H").expectancy()


@every_command
def test_the_open_age_must_start_an_interval_in_every_group(build):
    rows = frame("""
        g,age,from,to,events,exposure
        x,60,a,dead,1,100
        x,65,a,dead,10,100
        y,60,a,dead,1,100
        y,70,a,dead,30,100
        """)
    with pytest.raises(MsltError, match="open_age=65: no interval starts there for g=y"):
        build(rows, by="g", open_age=65)


@every_command
def test_pooling_keeps_the_width_at_the_open_age_in_any_order_of_rows(build):
    rows = frame("""
        age,width,from,to,events,exposure
        60,5,a,dead,0,1000
        65,5,a,dead,100,1000
        70,20,a,dead,300,1000
        """)
    for order in (rows, rows[::-1]):
        assert years(build(order, open_age=65, close="die")) == pytest.approx(5 + 2.5)


@pytest.mark.parametrize(
    ("build", "method"),
    [(mslt.from_rates, "linear"), (mslt.from_rates, "single-move"), (by_duration, "linear")],
)
def test_draws_with_negative_probabilities_are_refused(build, method):
    # A rate of 1/3 is below 2/5, the most that a width of 5 allows. Many of its draws are not.
    rows = frame("age,from,to,events,exposure\n50,a,dead,1,3\n55,a,dead,1,30")
    assert years(build(rows, method=method)) == pytest.approx(5 * (1 + 1 / 11) / 2 + 30 / 11)
    with pytest.raises(MsltError, match=r"age 50.* in some draws.*method=.exponential"):
        build(rows, method=method, draws=100, seed=1)
    precise = rows.assign(events=1000 * rows["events"], exposure=1000 * rows["exposure"])
    assert (build(precise, method=method, draws=100, seed=1).expectancy()["lower"] > 0).all()


@pytest.mark.parametrize(
    ("build", "value"),
    [
        (mslt.from_rates, "rate"),
        (mslt.birth_death, "rate"),
        (mslt.from_probabilities, "probability"),
    ],
)
def test_a_state_with_no_rows_where_it_can_hold_people_gets_a_warning(build, value):
    rows = frame(f"""
        age,from,to,{value}
        59,H,dead,0.01
        60,H,U,0.01
        60,U,dead,0.01
        61,H,dead,0.01
        62,H,dead,0.5
        62,U,dead,0.5
        """)
    with pytest.warns(mslt.MsltWarning, match="U has no rows at age 61"):
        build(rows, radix="H")
    # Nobody can be in U at 59.
    assert not noted(build(rows[rows["age"] != 61].replace(62, 61), radix="H").notes, "no rows")


@every_command
def test_a_blank_exposure_at_the_first_age_is_not_an_empty_state(build):
    rows = frame("""
        age,from,to,events,exposure
        60,H,dead,1,10
        60,U,dead,2,
        61,H,dead,1,10
        61,U,dead,2,10
        """)
    with pytest.raises(MsltError, match=r"blank|starting mix"):
        build(rows).expectancy()
    assert years(build(rows, radix="H"), at=61) == pytest.approx(10)
    assert years(build(rows, blank="zero"), at=61) == pytest.approx(10)
