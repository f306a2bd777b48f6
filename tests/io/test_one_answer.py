"""One table, in every layout and every format, gives one answer or one refusal."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mslt
from mslt import MsltError

from savers import SAVERS, xtbml

YEARS, STATES = [2019, 2020], ["H", "U", "D"]
# A cell that no probability can be, and the words of its refusal.
FAULTS = {"word": ("few", "not a number"), "above 1": (1.5, "1.5"), "negative": (-0.25, "-0.25")}


def shares(random, shape):
    """Draw probabilities in 64ths, which every format holds exactly. The last axis sums to 1."""
    return (1 + random.multinomial(64 - shape[-1], np.ones(shape[-1]) / shape[-1], shape[:-1])) / 64


def tidy(values, **axes):
    index = pd.MultiIndex.from_product(axes.values(), names=list(axes))
    return pd.DataFrame({"value": values.ravel()}, index).reset_index()


def moves(random):
    """Return probabilities, and the years lived from each year's first age and state."""
    first = random.integers(0, 90)
    ages = range(first, first + random.integers(2, 5))
    p = shares(random, (2, len(ages), 2, 3))
    # Moves are at mid-step, and the last probabilities hold for ever.
    visits = np.linalg.inv(np.eye(2) - p[:, -1, :, :2])
    for age in reversed(range(len(ages) - 1)):
        visits = np.eye(2) + p[:, age, :, :2] @ visits
    rows = tidy(p, year=YEARS, age=ages, origin=STATES[:2], destination=STATES)
    return rows, visits.sum(axis=-1).ravel() - 0.5


def deaths(random):
    """Return qx, and each year's life expectancy."""
    first = random.integers(0, 90)
    ages = range(first, first + random.integers(3, 6))
    q = shares(random, (2, len(ages), 3))[..., 0]
    q[:, -1] = 1
    return tidy(q, year=YEARS, age=ages), 0.5 + np.cumprod(1 - q, axis=1).sum(axis=1)


def long(name):
    return lambda rows: rows.rename(columns={"value": name})


def wide(pattern):
    """Spread the columns that a pattern of names has. Its names are valid in every program."""
    across = re.findall(r"{(\w+)}", pattern)

    def spread(rows):
        names = [pattern.format(**row) for row in rows[across].to_dict("records")]
        keys = list(rows.columns.drop([*across, "value"]))
        made = rows.assign(name=names).pivot(index=keys, columns="name", values="value")
        return made[list(dict.fromkeys(names))].reset_index().rename_axis(columns=None)

    return spread


def by_position(rows):
    return rows.iloc[::-1, ::-1].set_axis(list("abcde")[: rows.shape[1]], axis=1).assign(qx=7)


def by_indicator(rows):
    other = rows.assign(indicator="population", value=1000.0)
    return pd.concat([rows.assign(indicator="qx"), other])


def by_age_and_state(rows):
    """Write each year's one large matrix, in which a step leads to the next age."""
    after = np.minimum(rows["age"] + 1, rows["age"].max()).astype(str)
    to = (rows["destination"] + "_" + after).mask(rows["destination"] == "D", "D")
    cells = rows.assign(origin=rows["origin"] + "_" + rows["age"].astype(str), destination=to)
    made = cells.pivot(index=["year", "origin"], columns="destination", values="value")
    is_given = cells.assign(value=1).pivot(index=["year", "origin"], columns="destination")["value"]
    made = made.mask(is_given.isna(), 0.0).reindex(
        columns=[*cells["origin"].unique(), "D"], fill_value=0.0
    )
    return made.reset_index().rename_axis(columns=None).rename(columns={"origin": "label"})


P, Q = {"values": "probability"}, {"values": "qx"}
LAYOUTS = {
    "moves: long": (moves, long("probability"), {}),
    "moves: by position": (
        moves,
        by_position,
        {"column": "probability=#1,to=#2,from=#3,age=#4,year=#5", "ignore": "qx"},
    ),
    "moves: a column for each": (moves, wide("p_{origin}_{destination}"), {}),
    "moves: a row for each origin": (moves, wide("{destination}"), {"across": "to", **P}),
    "moves: a column for each origin": (moves, wide("{origin}"), {"across": "from", **P}),
    "moves: matrices": (moves, wide("{destination}"), {}),
    "moves: one matrix by age and state": (moves, by_age_and_state, {}),
    "moves: wide by year": (moves, wide("y{year}"), {"across": "year", **P}),
    "moves: wide by age": (moves, wide("age_{age}"), {"across": "age", **P}),
    "deaths: long": (deaths, long("qx"), {}),
    "deaths: wide by year": (deaths, wide("qx_{year}"), {"across": "year", **Q}),
    "deaths: wide by age": (deaths, wide("age_{age}"), {"across": "age", **Q}),
    "deaths: a row for each indicator": (deaths, by_indicator, {}),
}


def outcome(make, path, flags):
    """Return the total years from each living state, or the refusal without its place."""
    build = mslt.from_probabilities if make is moves else mslt.from_rates
    try:
        result = build(path, by="year", **flags).expectancy()
    except MsltError as error:
        return re.sub(r"(line|row)s? [\d, ]+", "", str(error).replace(str(path), ""))
    return result.query("start != 'all' and state == 'total'")["years"].to_numpy()


def outcomes(layout, rows, formats, folder):
    make, arrange, flags = LAYOUTS[layout]
    laid_out, path, found = (
        arrange(rows).reset_index(drop=True).infer_objects(),
        folder / "t.xlsx",
        {},
    )
    for name in formats:
        SAVERS[name](laid_out, path)
        found[name] = outcome(make, path, flags)
    if layout == "deaths: long":
        path.write_bytes(xtbml(rows.set_index(["year", "age"])["value"]))
        # Values above 1 are not taken for qx unasked.
        found["xtbml"] = outcome(make, path, Q if "value" in mslt.read_table(path) else {})
    return found


def seeded(quick):
    """Run each layout in every format with five tables, as slow tests.

    The `quick` layouts also share the formats out among them, so that each format comes up.
    """
    others, turns = list(SAVERS)[1:], min(len(quick), 4)
    cases = [
        pytest.param(layout, 0, ["csv", *others[place % turns :: turns]], id=layout)
        for place, layout in enumerate(quick)
    ]
    cases += [
        pytest.param(layout, seed, SAVERS, marks=pytest.mark.slow, id=f"{layout}, {seed}")
        for layout in LAYOUTS
        for seed in range(1, 6)
    ]
    return pytest.mark.parametrize(("layout", "seed", "formats"), cases)


@seeded(quick=LAYOUTS)
def test_one_answer(layout, seed, formats, tmp_path):
    rows, expected = LAYOUTS[layout][0](np.random.default_rng(seed))
    for name, found in outcomes(layout, rows, formats, tmp_path).items():
        assert not isinstance(found, str), f"{name}: {found}"
        assert_allclose(found, expected, rtol=1e-12, err_msg=name)


@seeded(quick=["moves: long", "moves: matrices", "deaths: wide by year"])
def test_one_refusal(layout, seed, formats, tmp_path):
    random = np.random.default_rng(seed)
    rows = LAYOUTS[layout][0](random)[0].astype({"value": object})
    cell, words = list(FAULTS.values())[(seed + list(LAYOUTS).index(layout)) % len(FAULTS)]
    rows.loc[random.integers(len(rows)), "value"] = cell
    found = outcomes(layout, rows, formats, tmp_path)
    assert [name for name, own in found.items() if not isinstance(own, str)] == []
    assert words in found["csv"]
    if text := found.get("decimal commas"):
        # The cell is quoted as its file spells it.
        text = text.replace(" like the others, which have a decimal comma", "")
        found["decimal commas"] = text.replace(str(cell).replace(".", ","), str(cell))
    assert found == dict.fromkeys(found, found["csv"])
