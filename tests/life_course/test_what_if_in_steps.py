"""What-if on tables from probabilities, whose steps can hide several moves."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from life_course.cases import BY_DURATION, RADIX, STATES, build, moves, values
from life_course.kinds import LIFE, lives, reopened
from scipy.linalg import expm, logm

import mslt
from mslt.core.exponential import logarithm

from support import frame, noted, pick, years

NAMES = [*STATES, "x", "y"]
PAIRS = [(origin, to) for origin in STATES for to in NAMES if origin != to]
KEYS = ["age", "start", "state"]


def random_change(random, pairs):
    chosen = random.permutation(len(pairs))[:3]
    factors = [0, *random.uniform(0.3, 2.5, 2)][-len(chosen) :]
    return {pairs[i]: factor for i, factor in zip(chosen, factors, strict=True)}


def _deaths_by_lot():
    """Every path through the states is lived once for each age at death."""
    paths = np.random.default_rng(1).choice(STATES, (30, 4))
    rows = []
    for person, (path, death) in enumerate(product(paths, (61.3, 63.1, 64.5, 67.2, 67.9))):
        for step, start in enumerate(range(60, int(death) + 1, 2)):
            end, to = (death, "dead") if death < start + 2 else (start + 2, path[step + 1])
            rows.append((person, start, end, path[step], None if to == path[step] else to))
    return pd.DataFrame(rows, columns=["id", "age_start", "age_end", "from", "to"])


def dying_alike(kind, close):
    if kind.startswith("saved "):
        return reopened(dying_alike(kind.removeprefix("saved "), close))
    survivors = lives("panel").query("state in @STATES")
    if kind.startswith("panel"):
        formula = "duration" if kind == "panel by duration" else "rich"
        fit = mslt.fit_panel(survivors, formula, mortality=LIFE, draws=5, seed=1)
        return fit.life_table(ages="60:66", close=close, average=kind == "panel averaged")
    if kind in ("spells", "aalen-johansen"):
        settings = {"close": close} if kind == "spells" else {"method": kind}
        return mslt.from_spells(_deaths_by_lot(), ages="60:66", width=2, radix=RADIX, **settings)
    rows = moves("steps" if kind == "no logarithm" else kind)
    value, dies = "rate" if "rate" in rows else "probability", rows["to"].isin(["x", "y"])
    rows.loc[dies, value] = (rows["age"] - 55) / 100
    if kind == "no logarithm":
        rows = rows[(rows["from"] != "a") | (rows["to"] != "c") | (rows["age"] < 0)]
    for column in {"ax", "time_in_origin"} & set(rows):
        rows.loc[dies | (column == "ax"), column] = 0.8
    return build(rows, kind, close)


@pytest.mark.parametrize(
    ("seed", "kind"),
    list(
        enumerate(
            [
                *("exponential", "linear", "ax", "steps", "timed", "no logarithm", *BY_DURATION),
                *("panel", "panel averaged", "panel by duration", "spells", "aalen-johansen"),
                *("saved steps", "saved duration steps"),
            ]
        )
    ),
)
def test_where_states_die_alike_no_move_between_them_changes_total_life(seed, kind):
    random, life = np.random.default_rng(seed), dying_alike(kind, ("open", "die", "stop")[seed % 3])
    pairs = [(a, b) for a, b in PAIRS if b in STATES and (a, b) != ("a", "c")]
    before = life.expectancy(at=[60, 64])
    for ages in (None, "62:66"):
        after = life.what_if(random_change(random, pairs), ages=ages).expectancy(at=[60, 64])
        is_total = before["state"] == "total"
        columns = before.columns.intersection(["years", "lower", "upper"])
        np.testing.assert_allclose(after[is_total][columns], before[is_total][columns], rtol=1e-9)
        assert np.abs(after["years"] - before["years"]).max() > 0.01


def exponentials(rates):
    """Return exp(2Q) of each age as rows of probabilities."""
    rows = []
    for age, own in rates.groupby("age"):
        q = own.pivot(index="from", columns="to", values="rate")
        q = q.reindex(index=NAMES, columns=NAMES).fillna(0).to_numpy()
        p = expm(2 * (q - np.diag(q.sum(axis=1))))
        rows += [(age, a, b, p[i, j]) for i, a in enumerate(STATES) for j, b in enumerate(NAMES)]
    return pd.DataFrame(rows, columns=["age", "from", "to", "probability"])


def in_steps(rows, kind):
    settings = {"absorbing": "x,y"}
    if kind == "panel":
        counts = rows.assign(count=(rows.pop("probability") * 1e12).round())
        fit = mslt.fit_panel(counts, step=2, draws=0, **settings)
        return fit.life_table(ages="60:66", close="stop", radix=RADIX)
    settings |= {"close": "stop", "radix": RADIX}
    if kind == "durations":
        rows = pd.concat([rows.assign(duration=d) for d in (0, 2)]).query("`from` != to")
        return mslt.from_durations(rows, **settings)
    life = mslt.from_probabilities(rows, **settings)
    return reopened(life) if kind == "saved" else life


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["probabilities", "panel", "durations", "saved"])
def test_a_change_to_the_exponential_is_the_same_change_to_its_rates(kind, seed):
    random, rates = np.random.default_rng(seed), moves()
    rates["rate"] = random.uniform(0.01, (0.05, 0.2, 0.5)[seed], len(rates))
    change = {"moves": random_change(random, PAIRS), "ages": (None, "62:66", None)[seed]}
    change |= {"delete_cause": "y"} if seed == 1 else {}
    changed = in_steps(exponentials(rates), kind).what_if(**change)
    expected = build(rates, "exponential", "stop").what_if(**change).measure("survival")
    np.testing.assert_allclose(changed.measure("survival")["value"], expected["value"], atol=1e-8)
    assert noted(changed.notes, "In every changed step", "logarithm")


def test_the_logarithm_is_scipys():
    random = np.random.default_rng(1)
    matrices = random.dirichlet(np.full(4, 0.6), (60, 4)) * 0.7 + 0.3 * np.eye(4)
    found = logarithm(matrices)
    exists = ~np.isnan(found).any(axis=(1, 2))
    assert 20 < exists.sum() < 60
    np.testing.assert_allclose(found[exists], [logm(m) for m in matrices[exists]], atol=1e-8)
    assert all(np.linalg.eigvals(m).real.min() < 0 for m in matrices[~exists])


def test_without_valid_rates_moves_are_scaled_among_survivors():
    # Nobody goes from a to c, though they can through b: no rates give that.
    rows = frame("age,from,to,probability\n0,a,b,0.45\n0,a,dead,0.1\n0,b,c,0.2\n0,c,dead,0.3")
    life = mslt.from_probabilities(rows, close="stop")

    def from_a(change):
        return values(life.what_if(change).measure("transitions"), "state", start="a").tolist()

    # Half of the survivors stay, and then a quarter.
    assert from_a("a:b=2") == pytest.approx([0.225, 0.675, 0, 0.1])
    # The rates out of a are in the ratio 45 to 10, and then 45 to 0.
    stay = 0.45 ** (45 / 55)
    assert from_a("a:dead=0") == pytest.approx([stay, 1 - stay, 0, 0])
    assert noted(life.what_if("a:b=2").notes, "among those who survive")


def test_the_notes_say_at_which_ages_each_rule_was_used():
    rows = exponentials(moves())
    rows = rows[(rows["from"] != rows["to"]) & ~((rows["age"] == 64) & (rows["to"] == "c"))]
    rows.loc[len(rows) + 100] = 64, "b", "c", 0.2
    notes = mslt.from_probabilities(rows, absorbing="x,y").what_if("a:b=2").notes
    assert noted(notes, "at age 60 to 62, 66,", "logarithm")
    assert noted(notes, "at age 64,", "among those who survive")


def test_a_move_that_only_sums_two_hidden_ones_is_refused():
    rates = moves().query("not (`from` == 'a' and to == 'c')")
    life = mslt.from_probabilities(exponentials(rates), absorbing="x,y")
    with pytest.raises(mslt.MsltError, match="no such move"):
        life.what_if("a:c=2")


def test_the_remedies_for_a_life_without_end():
    rows = frame("age,from,to,probability\n0,alive,dead,0.5\n1,alive,dead,0.5")
    with pytest.raises(mslt.MsltError, match=r"infinite. End the change .*`ages`.*close="):
        mslt.from_probabilities(rows).what_if(delete_cause="dead")
    assert years(
        mslt.from_probabilities(rows).what_if(delete_cause="dead", ages="0:1")
    ) == pytest.approx(2.5)
    stopped = mslt.from_probabilities(rows, close="stop").what_if(delete_cause="dead")
    assert pick(stopped.expectancy(), start="all", state="total")["years"] == pytest.approx(2)
