import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline, CubicSpline

from mslt import MsltError
from mslt.inputs import syntax, transforms
from mslt.inputs.formula import Design, covariates_in, learn, learn_from_cells
from mslt.inputs.records import read_covariates
from mslt.io.reading import read

SMALL = pd.DataFrame({"age": [60.0, 62, 70, 80], "sex": ["f", "m", "m", "f"], "x": [1, 2, 4, 9]})
AGES = pd.DataFrame({"age": np.arange(50.0, 91)})


def columns(formula, frame=SMALL):
    design, matrix = learn(formula, frame)
    return dict(zip(design.columns, matrix.T.tolist(), strict=True))


def test_dummies_powers_and_interactions_by_hand():
    assert columns("age * sex + I(x^2)") == {
        "Intercept": [1, 1, 1, 1],
        "age": [60, 62, 70, 80],
        "sex[T.m]": [0, 1, 1, 0],
        "I(x ** 2)": [1, 4, 16, 81],
        "age:sex[T.m]": [0, 62, 70, 0],
    }


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(age >= 70)", [0, 0, 1, 1]),
        ("I(sex == 'm')", [0, 1, 1, 0]),
        ('I((sex != "m") & (x > 1))', [0, 0, 0, 1]),
        ("I(I(age > 61) + I(x > 2))", [0, 1, 2, 2]),
        ("min(age, 65)", [60, 62, 65, 65]),
        ("max(age - 65, 0)", [0, 0, 5, 15]),
        ("sqrt(x)", [1, 2**0.5, 2, 3]),
        ("log(exp(abs(-x)))", [1, 2, 4, 9]),
        ("center(x)", [-3, -2, 0, 5]),
        ("scale(x)", np.array([-3, -2, 0, 5]) / 9.5**0.5),
        ("C(sex, ref='m')", [1, 0, 0, 1]),
        ("C(age // 70)", [0, 0, 1, 1]),
        ("{x * 2}", [2, 4, 8, 18]),
    ],
)
def test_each_function(term, values):
    assert learn(f"~ {term}", SMALL)[1][:, 1] == pytest.approx(values)


@pytest.mark.parametrize("name", ["my age", "a.b:c", "class", "log", "it's", 'a"b', "âge", "a^b"])
def test_any_name_can_be_quoted(name):
    frame = pd.DataFrame({name: [1.0, 4, 9], "g": ["don't", 'a "b"', "don't"]})
    found = columns(f'`{name}` + log(center(`{name}`) + 9) + C(g, ref="don\'t")', frame)
    assert found[name] == [1, 4, 9]
    assert found[f"log(center({name}) + 9)"] == pytest.approx(np.log(frame[name] + 13 / 3))
    assert list(found.values())[3] == [0, 1, 0]
    assert syntax.check(f"C({syntax.quoted(name)})").variables == (name,)


@pytest.mark.parametrize(
    "formula",
    ["poly(age, 3)", "bs(age, df=5)", "ns(age, 4)", "C(age)", "I(scale(age)^2)", "center(age):x"],
)
def test_new_rows_use_what_was_learned_even_after_saving(formula):
    frame = AGES.assign(x=np.cos(AGES["age"]))
    design, matrix = learn(formula, frame)
    loaded = Design.from_record(json.loads(json.dumps(design.record())))
    assert loaded.matrix(frame[7:9]) == pytest.approx(matrix[7:9], abs=1e-12)


def test_b_splines_equal_scipy():
    knots = [50] * 4 + [60, 75] + [90] * 4
    expected = BSpline.design_matrix(AGES["age"], knots, 3).toarray()[:, 1:]
    assert learn("bs(age, knots=[75, 60])", AGES)[1][:, 1:] == pytest.approx(expected)


def test_natural_splines_span_the_truncated_power_basis():
    def piece(knot):
        return np.maximum(AGES["age"] - knot, 0) ** 3 / (90 - knot)

    matrix = learn("cr(age, knots=[60, 75])", AGES)[1]
    expected = np.column_stack([AGES["age"], piece(50) - piece(75), piece(60) - piece(75)])
    assert matrix.shape[1] == np.linalg.matrix_rank(matrix) == 4
    assert matrix @ np.linalg.lstsq(matrix, expected)[0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("formula", ["bs(age, df=5)", "ns(age)"])
def test_splines_go_on_in_a_straight_line(formula):
    rows = learn(formula, AGES)[0].matrix(pd.DataFrame({"age": [90 - 1e-6, 90, 100, 110]}))
    assert (rows[2] - rows[1]) / 10 == pytest.approx((rows[1] - rows[0]) * 1e6, abs=1e-6)
    assert rows[3] - rows[2] == pytest.approx(rows[2] - rows[1])


def test_an_age_between_or_past_dummies_takes_the_one_below():
    design, matrix = learn("C(age)", SMALL)
    assert (design.matrix(pd.DataFrame({"age": [20, 69.9, 70, 110]})) == matrix).all()


def test_an_unseen_level_is_never_the_reference():
    with pytest.raises(MsltError, match=r"sex has no level 'x'\. It has: f, m"):
        learn("sex", SMALL)[0].matrix(pd.DataFrame({"sex": ["x"]}))


def test_rows_are_never_dropped_in_silence():
    sheet = read(SMALL.assign(x=[1, None, 3, 4]))
    assert read_covariates(sheet, covariates_in(["age + x"], ["age"]))["x"].isna().tolist() == [
        0,
        1,
        0,
        0,
    ]
    with pytest.raises(MsltError, match=r"log\(x - 1\) has no value at x=1"):
        learn("log(x - 1)", SMALL)
    with pytest.raises(MsltError, match="no column for income"):
        read_covariates(sheet, ["income"])


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ age", "only the terms"),
        ("age + age^2", r"I\(age\*\*2\)"),
        ("(log(age))**2", r"I\(age\*\*2\)"),
        ("age +", "cannot be read"),
        ("age sex", "cannot be read"),
        ("(age", "cannot be read"),
        ("'age'", "backticks"),
        ("log(a.b)", "backticks"),
        ("0", "no terms"),
        ("sin(age)", "the functions"),
        ("log(sex)", "cannot be evaluated"),
        ("C(sex, ref='x')", "not one of: f, m"),
        ("bs(age, df=2)", "from 3 to 50"),
        ("ns(age, df=3, knots=[70])", "not both"),
        ("ns(age, knots=[99])", "inside the data"),
        ("I((age > 61) + (x > 2))", "adds conditions"),
        ("I(center(x) * center(x))", "twice in one term"),
    ],
)
def test_mistakes_are_explained(formula, words):
    with pytest.raises(MsltError, match=words):
        learn(formula, SMALL)


# Each would write the file `ran` if it were evaluated.
WRITE = "open('ran','w')"
CODE = [
    WRITE,
    f"I({WRITE})",
    f"{{{WRITE}}}",
    f"I([{WRITE} for a in x])",
    f"I((lambda: {WRITE})())",
    f"I((y := {WRITE}))",
    f'I(f"{{{WRITE}}}")',
    "I(x.to_csv('ran'))",
    f"C(sex, ref={WRITE})",
    f"bs(age, **{WRITE})",
    f"I((sex == '`') & {WRITE} & (sex == '`'))",
    f"I((sex == '\\'') & {WRITE} & (sex == '\\''))",
    f"I(x #`\n + {WRITE} #`\n)",
    "C(sex, ref='\" + str(open(chr(114)+chr(97)+chr(110),chr(119))) + \"')",
    "I(__FORMULAIC_CONTEXT__['x'].to_csv('ran'))",
]


@pytest.mark.parametrize("formula", CODE)
def test_no_code_runs_from_a_flag_or_a_saved_record(formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record = learn("x + sex", SMALL)[0].record() | {"formula": formula}
    for use in (lambda: learn(formula, SMALL), lambda: Design.from_record(record).matrix(SMALL)):
        with pytest.raises(MsltError):
            use()
    assert not list(tmp_path.iterdir())


WIDE = pd.DataFrame(
    {"a": np.arange(900.0), "b": np.arange(900.0), "id": list(map(str, range(900)))}
)


@pytest.mark.parametrize(
    "formula",
    [
        "a + " * 600 + "a",
        "I(a + 9**9**9**9)",
        "I(a + min(9, 9)**10)",
        "I(a**999999)",
        "*".join("abcdefghijklmnopqrst"),
        " : ".join(["(a + b + c + d + e)"] * 14),
        "/".join(["(a + b + c + d + e)"] * 14),
        "(a + b + c + d)**99",
        "(" * 900 + "a" + ")" * 900,
        "I(" + "-" * 1900 + "a)",
        "C(a):C(b):id",
        "bs(a, df=50):ns(b, df=50):poly(a, 50)",
        "poly(a, 99999999)",
        "bs(a, knots=b)",
        "bs(a, knots=[1] * 999999999999)",
        f"bs(a, knots={list(range(1, 200))})",
    ],
    ids=lambda formula: formula[:30],
)
def test_sizes_are_refused_before_memory_is_taken(formula):
    with pytest.raises(MsltError):
        learn(formula, WIDE)


def test_a_saved_design_is_bounded_too():
    record = learn("ns(a)", WIDE)[0].record()
    record["state"] = {"ns(a)": {"knots": list(range(10**6))}}
    with pytest.raises(MsltError, match="knots at most"):
        Design.from_record(record).matrix(WIDE)
    with pytest.raises(MsltError, match="formula columns"):
        Design("id:C(id):a", (), {"id": list(WIDE["id"])}, {}).matrix(WIDE)
    with pytest.raises(MsltError, match="not a covariate"):
        Design("other", (), {}, {}).matrix(WIDE)


PIECES = [*"+-*/:()^,.'\"`{}[]=<~ 120", "age", "sex", "x", "I(", "C(", "ns(", "log(", "%in%", "**"]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(PIECES) | st.sampled_from(["age", "+", ")"]), max_size=7))
def test_any_text_gives_a_finite_matrix_or_one_refusal(pieces):
    try:
        design, matrix = learn("".join(pieces), SMALL)
    except MsltError:
        return
    assert matrix.shape == (len(SMALL), len(design.columns))
    assert np.isfinite(matrix).all()


@pytest.mark.parametrize("edges", [[0, 1], [0, 1, 4], [50, 61.5, 62, 80, 103]])
def test_natural_splines_are_those_of_scipy(edges):
    x = np.linspace(edges[0], edges[-1], 41)
    spline = CubicSpline(edges, np.eye(len(edges)), bc_type="natural")
    for derivative in (0, 1):
        ours = transforms._natural(np.array(edges, dtype=float), x, derivative)
        np.testing.assert_allclose(ours, spline(x, derivative), atol=1e-12)


@pytest.mark.parametrize(
    "formula",
    [
        "ns(age,df = 3) * sex",
        "0 + bs(center(age), df=5) + C(x, ref=4)",
        "poly(age, 2) + scale(`log x`):I(sex == 'f')",
        "I(center(age)**2) + I(center(x) > 0)",
    ],
)
def test_cells_give_the_knots_and_means_of_the_rows_behind_them(formula):
    cells = AGES.assign(sex=np.resize(["f", "m"], 41), x=np.resize([1, 2, 4, 9, 9], 41))
    cells, sizes = cells.assign(**{"log x": np.log(cells["x"])}), np.arange(41, 0, -1) ** 2
    design, matrix = learn_from_cells(formula, cells, 1.0 * sizes)
    expected = learn(formula, cells.loc[cells.index.repeat(sizes)])[0]
    assert design.record() == expected.record()
    np.testing.assert_array_equal(matrix, expected.matrix(cells))
    assert not np.allclose(matrix, learn(formula, cells)[1])
