"""Where the terms of a formula jump or bend in time."""

import pytest

from mslt.inputs.time_scales import Dependence


@pytest.mark.parametrize(
    ("formula", "cuts", "is_curved"),
    [
        ("age + ns(age, df=3) + I(0.5 * x)", [], True),
        ("I(age >= 62.5):sex", [62.5], False),
        ("I(`age` - 60 >= 2.5)", [62.5], False),
        ("I(-1 < (60 - age) / 4)", [64], False),
        ("I(12 * age > 750) + I(age + 1 / 4 < 62)", [61.75, 62.5], False),
        ("C((age - 0.5) // 2)", [60.5, 62.5, 64.5], False),
        ("I((age + 0.5) % 3)", [62.5], True),
        ("max(age - 60, 2.5) + abs(2 * age - 127)", [62.5, 63.5], True),
        ("bs(age - 60, knots=[2.5], degree=1)", [62.5], True),
        ("C(age)", [61, 62, 63, 64], False),
        ("I(age - x > 62.5)", [61, 62, 62.5, 63, 64], True),
        ("I(x > 62.5) + class", [], False),
    ],
)
def test_time_is_cut_where_a_term_jumps(formula, cuts, is_curved):
    found = Dependence.of([formula], ["age"])
    assert found.cuts(60, 65).tolist() == cuts
    assert found.is_curved == is_curved
