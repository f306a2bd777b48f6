import numpy as np
import pandas as pd

import mslt
from mslt.report import text

from support import frame


def cells(result, name):
    return next(column.cells for column in text.columns(result) if column.name == name)


def test_states_go_across_where_each_has_one_value():
    result = frame("""
        age,start,state,years
        50,all,a,1.5
        50,all,total,12.25
    """)
    assert text.render(result) == "age  start      a   total\n 50  all    1.500  12.250\n"


def test_a_value_and_its_interval_share_their_decimals():
    result = frame("""
        income,age,value,se,lower,upper
        2.5,50,1234.5,0.25,1234.0,1235.0
    """)
    assert text.render(result).split("\n")[1].split() == [
        *("2.5", "50", "1234.500", "0.250", "1234.000", "1235.000")
    ]


def test_a_small_coefficient_keeps_its_digits():
    result = pd.DataFrame({"term": ["a", "b"], "estimate": [-12.5, 3.21e-7], "se": [1.0, 1e-8]})
    assert cells(result, "estimate") == ["-12.50000", "3.21e-07"]


def test_fit_statistics_are_written_one_by_one():
    values = [-42038.754109, 12.0, 0.000123, np.nan]
    result = pd.DataFrame({"statistic": list("abcd"), "value": values})
    assert cells(result, "value") == ["-42038.754", "12", "0.000123", ""]


def test_wide_letters_keep_columns_straight():
    result = pd.DataFrame({"place": ["東京", "Oslo"], "rows": [1, 2]})
    assert text.render(result) == "place  rows\n東京      1\nOslo      2\n"


def test_labels_cannot_steer_a_terminal_or_a_notebook():
    label = "<b>\x1b[31m"
    table = mslt.from_rates(pd.DataFrame({"age": [0], "from": label, "to": "dead", "rate": 0.1}))
    assert "\x1b" not in repr(table)
    assert r"<b>\x1b[31m" in repr(table)
    assert "<b>" not in table._repr_html_()
    assert "&lt;b&gt;" in table._repr_html_()
    assert "10.000" in table._repr_html_()
