"""Schneider et al.: probabilities among survivors, and timings set side by side."""

import numpy as np
import pandas as pd
import pytest
from life_course.cases import RADIX, build, moves, values
from life_course.kinds import LIFE, lives, model, reopened

import mslt

from support import frame, noted, pick, years

RETIRING = frame("""
    age,from,to,probability
    60,working,retired,0.3
    61,working,retired,0.5
    62,working,retired,0
""")
DYING = frame("age,qx\n60,0.1\n61,0.2\n62,1")


def retirement(rows=RETIRING, mortality=DYING, **settings):
    settings = {"radix": "working", "close": "die", **settings}
    return mslt.from_probabilities(rows, mortality=mortality, **settings)


def test_probabilities_among_survivors_by_hand():
    # 1, 0.63 and 0.252 work at the three ages, and everyone is gone at 63.
    life = retirement()
    assert (life.states, life.absorbing) == (("retired", "working"), ("dead",))
    assert years(life, state="working") == pytest.approx(0.5 + 0.63 + 0.252)
    assert years(life) == pytest.approx(2.12)
    # 0.27 and then 0.252 retire, each a quarter of a year sooner.
    sooner = retirement(timing="all:retired=0.25")
    assert years(sooner, state="working") == pytest.approx(1.382 - 0.25 * (0.27 + 0.252))
    assert years(sooner.what_if("working:retired=2")) == pytest.approx(2.12)


def test_life_tables_by_group_and_state_are_the_probabilities_multiplied_out():
    rows = moves("steps", ("f", "m")).query("to in ['a', 'b', 'c']")
    dying = rows.drop_duplicates(["sex", "age", "from"]).assign(to="dead")
    both = rows.merge(dying.drop(columns="to"), on=["sex", "age", "from"], suffixes=("", "_dead"))
    both["probability"] *= 1 - both.pop("probability_dead")
    life = dying.drop(columns="to").rename(columns={"from": "state", "probability": "qx"})
    found = mslt.from_probabilities(rows, mortality=life, by="sex", radix=RADIX)
    expected = mslt.from_probabilities(pd.concat([both, dying]), by="sex", radix=RADIX)
    pd.testing.assert_frame_equal(found.expectancy(at="all"), expected.expectancy(at="all"))


def test_the_remedies_for_deaths_that_count_twice():
    own = pd.concat([RETIRING, RETIRING.assign(to="dead", probability=[0.1, 0.2, 1])])
    with pytest.raises(mslt.MsltError, match=r"count twice. Leave out `mortality`"):
        retirement(own)
    alone = retirement(own, None, absorbing="dead")
    assert years(alone, state="working") == pytest.approx(0.5 + 0.6 + 0.18)
    with pytest.raises(mslt.MsltError, match="if none of D is death, use another name"):
        retirement(RETIRING.assign(to="D"))
    assert years(retirement(RETIRING.assign(to="disabled"))) == pytest.approx(2.12)
    assert years(retirement(absorbing="dead")) == pytest.approx(2.12)
    with pytest.warns(mslt.MsltWarning, match="added to the moves to retired"):
        assert years(retirement(absorbing="retired")) == pytest.approx(1.382)


def test_the_remedy_for_a_timing_that_overrides_ax():
    dying = DYING.assign(ax=[0.2, 0.3, 0.4])
    with pytest.warns(mslt.MsltWarning, match="time only the moves between living states"):
        assert years(retirement(mortality=dying, timing="end")) == pytest.approx(2.62)
    kept = retirement(mortality=dying, timing="working:retired=end", close="open")
    assert years(kept) == pytest.approx(0.92 + 0.72 + 0.18 * 0.3 + 0.72 * 0.4)
    assert not any(note.is_warning for note in kept.notes)


TIMED = {
    "steps": lambda timing: build(moves("steps", ("f", "m")), "steps", "open", timing=timing),
    "timed": lambda timing: build(moves("timed"), "timed", "die", timing=timing),
    "durations": lambda timing: build(
        moves("duration steps"), "duration steps", "open", timing=timing
    ),
    "panel": lambda timing: model("panel").life_table(ages="60:66", timing=timing),
    "averaged": lambda timing: model("panel").life_table(ages="60:66", timing=timing, average=True),
    "saved": lambda timing: reopened(TIMED["timed"](timing)),
}


@pytest.mark.parametrize("kind", TIMED)
@pytest.mark.parametrize(
    ("together", "apart"),
    [
        ("start,end,a:b=0.3", {"start": "start,a:b=0.3", "end": "end,a:b=0.3"}),
        ({"all:b": [0.25, "mid"]}, {"0.25": "a:b=0.25,c:b=0.25", "mid": "all:b=mid"}),
        (["usual=mid", "early=all:c=0.1", "early=end"], {"usual": 0.5, "early": "end,all:c=0.1"}),
    ],
)
def test_timings_side_by_side_are_the_tables_of_each(kind, together, apart):
    found = TIMED[kind](together).expectancy(until=62.7)
    assert found["timing"].unique().tolist() == list(apart)
    for name, timing in apart.items():
        own = found[found["timing"] == name].drop(columns="timing").reset_index(drop=True)
        pd.testing.assert_frame_equal(own, TIMED[kind](timing).expectancy(until=62.7))


def test_timings_are_contrasted_and_plotted(cli, write, tmp_path):
    files = write(RETIRING.to_csv(index=False)), write(DYING.to_csv(index=False), "qx.csv")
    flags = "--radix working --close die --timing usual=mid --timing early=all:retired=0.25"
    flags += " --contrast timing=early --versus timing=usual"
    given = ("probabilities", files[0], "--mortality", files[1], *flags.split())
    gap = values(cli(*given, "--format", "csv").frame, "state", "years", start="all")
    assert gap.tolist() == pytest.approx([0.1305, -0.1305, 0])
    axes = retirement(timing="start,mid,end").plot("expectancy")
    shown = " ".join(
        text.get_text() for text in axes.figure.findobj(lambda a: hasattr(a, "get_text"))
    )
    assert all(name in shown.lower() for name in ("start", "mid", "end"))


def test_a_saved_model_keeps_its_timings_and_they_share_draws():
    fit = mslt.fit_panel(
        lives("panel").query("state in ['a', 'b', 'c']"),
        "1",
        mortality=LIFE,
        timing="start,end",
        draws=9,
    )
    life = reopened(fit).life_table(ages="60:66")
    gap = pick(life.contrast("timing=end", "timing=start"), start="all", state="total")
    np.testing.assert_allclose(gap[["years", "lower", "upper"]].astype(float), 2)
    assert noted(life.notes, "for timing=end: end")


@pytest.mark.parametrize(
    ("timing", "words", "mended"),
    [
        ("retired=0.25", "not a move. Write FROM:TO", "working:retired=0.25"),
        ("early=0.25", "name a second timing", "early=0.25,usual=mid"),
        (
            "working:all=end,all:retired=0.25",
            "working:retired=0.25",
            "working:all=end,all:retired=0.25,working:retired=0.25",
        ),
        ("x=0.25,x=end,y=mid", "a name of its own", "x=0.25,z=end,y=mid"),
        ("all:retired=", "cannot be ''", "all:retired=0.25"),
    ],
)
def test_the_remedies_for_a_timing_that_is_not_understood(timing, words, mended):
    with pytest.raises(mslt.MsltError, match=words):
        retirement(timing=timing)
    ends = retirement(timing=mended).expectancy().query("start == 'all' and state == 'retired'")
    deaths = 0.25 if "early" in mended or "x=" in mended else 0.5
    # The retired of 61 and 62 are 0.27 and 0.468, and the new ones live three quarters of a year.
    expected = 0.75 * 0.522 + 0.27 * (0.8 + 0.2 * deaths) + 0.468 * deaths
    assert ends["years"].iloc[0] == pytest.approx(expected)
