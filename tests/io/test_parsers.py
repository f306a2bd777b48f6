"""Age labels, numbers and dates."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mslt import MsltError
from mslt.io.ages import parse_ages
from mslt.io.reading import read

from support import noted

INF, NAN = np.inf, np.nan


def column(*cells, **reading):
    return read(pd.DataFrame({"v": list(cells)}), **reading)


@pytest.mark.parametrize(
    ("labels", "start", "end"),
    [
        ("0|1-4|5–9|10+", [0, 1, 5, 10], [NAN, 5, 10, INF]),
        ("<1|1 to 4|5 and over", [0, 1, 5], [1, 5, INF]),
        ("Y_LT1|Y1|Y2-4|Y_GE5", [0, 1, 2, 5], [1, NAN, 5, INF]),
        (" &lt;1 year|1-4  years|5+ years", [0, 1, 5], [1, 5, INF]),
        ("AGELT1|AGE1-4|AGE5PLUS", [0, 1, 5], [1, 5, INF]),
        ("0–1|1–2|2–3|3 and older", [0, 1, 2, 3], [1, 2, 3, INF]),
        ("0-1|1-4|5-9", [0, 1, 5], [1, 5, 10]),
        ("0-1|2-3|4-5", [0, 2, 4], [2, 4, 6]),
        ("0-1|1-5|5-10", [0, 1, 5], [1, 5, 10]),
        ("45-49", [45], [50]),
        ("[60,65)|[65,Inf)", [60, 65], [65, INF]),
        ("Under 1 year|Aged 1-84|85 years and over", [0, 1, 85], [1, 85, INF]),
        ("80-84|>84", [80, 85], [85, INF]),
        ("80-84|over 85", [80, 85], [85, INF]),
        ("12-|13|55+", [12, 13, 55], [NAN, NAN, INF]),
        ("80-84|85-", [80, 85], [85, INF]),
        ("1/12|50¼|50 1/2|50,75|≥51", [1 / 12, 50.25, 50.5, 50.75, 51], [NAN] * 4 + [INF]),
        ("80 - 84|85 +¹|", [80, 85, NAN], [85, INF, NAN]),
    ],
)
def test_age_labels(labels, start, end):
    ages = column(*labels.split("|")).ages("v")
    assert_array_equal([ages.start, ages.end], [start, end])


@pytest.mark.parametrize(
    "mangled", ["01-Apr", "4-Jan", "Oct-14", "05. Sep", "1/4", "1.4.", "2024-04-01", "1/4/2024"]
)
def test_age_groups_that_became_dates_are_named(mangled):
    with pytest.raises(MsltError, match=r"row 2.*spreadsheet"):
        column("0", mangled, "15-19").ages("v")


def test_a_day_count_among_ages_is_a_date():
    with pytest.raises(MsltError, match=r"45383.*spreadsheet"):
        column(0, 45383, 15).ages("v")


@pytest.mark.parametrize("label", ["Total", "9-5", "6 months", "(60,65]", "6o", "1-4-9-"])
def test_other_labels_are_no_ages(label):
    with pytest.raises(MsltError, match="is not an age"):
        column("0-4", label).ages("v")


@given(
    st.lists(st.integers(0, 120), min_size=3, max_size=12, unique=True).map(sorted),
    st.sampled_from(["-", "–", " - ", " to ", "_"]),
    st.sampled_from(["{}+", "{} and over", "Y_GE{}", "{} plus", ">={}"]),
    st.booleans(),
    st.randoms(use_true_random=False),
)
def test_any_grid_is_read_back_in_any_order(cuts, dash, top, inclusive, random):
    pairs = list(zip(cuts, [*cuts[1:], INF], strict=True))
    random.shuffle(pairs)

    def label(low, high):
        if high == INF:
            return top.format(low)
        return f"{low}{dash}{high - inclusive}"

    ages, bad = parse_ages([label(*pair) for pair in pairs])
    assert not bad.any()
    assert list(zip(ages.start, ages.end, strict=True)) == pairs


@given(st.lists(st.text('0123456789-+<>./,e% _Y²٣½–&#;\0\n="tojan'), min_size=1, max_size=4))
@pytest.mark.parametrize("method", ["ages", "numbers", "dates", "values", "labels"])
def test_any_text_is_read_or_refused(method, texts):
    try:
        result = getattr(column(*texts), method)("v")
    except MsltError:
        return
    if method == "ages":
        assert not (np.isinf(result.start) | (result.end <= result.start)).any()
    elif method in ("numbers", "dates"):
        assert not np.isinf(result).any()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("1,234|0,5", [1.234, 0.5]),
        ("1,234|1,234,567", [1234, 1234567]),
        ("1,234|12.5", [1234, 12.5]),
        ("1,234|0,123", [1.234, 0.123]),
        ("1,230|987", [1230, 987]),
        ("1.234|1.234,5", [1234, 1234.5]),
        ("1.234|2", [1.234, 2]),
        ("1\xa0234,5|1'000|1,2E-3", [1234.5, 1000, 0.0012]),
        ("1,23,456| −2 |+.5|１２", [123456, -2, 0.5, 12]),
        ("12.5%|0|7 %", [0.125, 0, 0.07]),
        ("NA|.|..|:|#N/A|.a||1", [NAN] * 7 + [1]),
    ],
)
def test_numbers(cells, expected):
    assert_array_equal(column(*cells.split("|")).numbers("v"), expected)


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ("1,234|12", "--decimal point or --decimal comma"),
        ("0,5|0,25|0.5", "row 3.*decimal comma"),
        ("1|-", "not a number"),
        ("1_000", "not a number"),
        ("inf", "not a number"),
        ("1e999", "not a number"),
        ("12 34", "not a number"),
        ("12%|15", "lacks the %"),
    ],
)
def test_numbers_that_are_refused(cells, words):
    with pytest.raises(MsltError, match=words):
        column(*cells.split("|")).numbers("v")


def test_the_decimal_flag_settles_a_column():
    assert column("1,234", decimal="comma").numbers("v") == [1.234]
    assert column("1,234", decimal=".").numbers("v") == [1234]


def test_the_whole_column_decides_even_after_rows_are_selected():
    rows = pd.DataFrame({"year": [1, 2], "v": ["1.234", "1.234,5"]})
    assert read(rows, where="year=1").numbers("v") == [1234]


def test_points_are_doubted_beside_decimal_commas():
    with pytest.raises(MsltError, match="--decimal"):
        read(pd.DataFrame({"v": ["1.234"], "rate": ["0,5"]})).numbers("v")


def test_per_cent_is_not_scaled_twice():
    with pytest.raises(MsltError, match="Leave out --per"):
        column("12%").numbers("v", per=100)


@given(
    st.lists(st.integers(-(10**9), 10**9) | st.integers(0, 10**6), min_size=1, max_size=6),
    st.integers(0, 4),
    st.sampled_from([("", "."), (",", "."), ("", ","), (".", ","), (" ", ","), ("'", ".")]),
    st.booleans(),
)
def test_a_column_of_numbers_is_read_rightly_or_called_ambiguous(wholes, places, marks, trim):
    values = [float(f"{whole}e-{places}") for whole in wholes]
    plain = [f"{value:,.{places}f}" for value in values]
    plain = [text.rstrip("0").rstrip(".") if trim and places else text for text in plain]
    texts = [text.translate(dict(zip(b",.", marks, strict=True))) for text in plain]
    assert column(*texts, decimal=marks[1]).numbers("v").tolist() == values
    # The second column shows the file's habits, without which 1.234 is taken at face value.
    sheet = read(pd.DataFrame({"v": texts, "other": f"0{marks[1]}5"}))
    try:
        outcome = sheet.numbers("v").tolist()
    except MsltError as error:
        outcome = "ambiguous" if "--decimal" in str(error) else error
    assert outcome in (values, "ambiguous")


def test_a_stray_text_does_not_turn_a_quantity_into_categories():
    with pytest.raises(MsltError, match=r"row 21.*'refused'.*--missing"):
        column(*map(str, range(20)), "refused").values("v")
    sheet = column("0", "1", "2", "3+")
    assert list(sheet.values("v")) == ["0", "1", "2", "3+"]
    assert noted(sheet.notes, "categories", "3+")


def test_na_is_a_missing_covariate_but_may_be_a_country_or_a_state():
    assert column("low", "NA", "high").values("v").isna().tolist() == [False, True, False]
    assert list(column("ZA", "NA").values("v")) == ["ZA", "NA"]
    assert column("01", "1", "NA").labels("v").names == ("01", "1", "NA")
    assert column("1.0", "2", "NA").labels("v", ("NA",)).codes.tolist() == [0, 1, -1]


def test_missing_for_all_columns_or_for_one():
    rows = pd.DataFrame({"age": [99, -9], "state": ["99", "-9.0"]})
    sheet = read(rows, missing="-9,state=99")
    assert_array_equal(sheet.numbers("age"), [99, NAN])
    assert sheet.labels("state").codes.tolist() == [-1, -1]
    assert noted(sheet.notes, "2 values of 'state'")
    with pytest.raises(MsltError, match="no column for stat"):
        read(rows, missing="stat=99")


def in_years(date):
    first = datetime.date(date.year, 1, 1)
    return date.year + (date - first) / (first.replace(year=date.year + 1) - first)


@given(
    st.lists(st.dates(datetime.date(1880, 1, 1), datetime.date(2100, 1, 1)), max_size=5),
    st.sampled_from(
        [
            "%Y-%m-%d",
            "%Y/%m/%d",
            "%Y%m%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%d%b%Y",
            "%d-%b-%Y",
            "%B %d, %Y",
            "%d %B %Y",
            "%Y-%m-%dT10:30:00Z",
            "%m/%d/%Y 12:00 AM",
        ]
    ),
)
def test_dates_in_any_spelling(dates, spelling):
    dates.append(datetime.date(2010, 3, 25))
    found = column(*(date.strftime(spelling) for date in dates)).dates("v")
    assert_allclose(found, list(map(in_years, dates)), rtol=0, atol=1e-9)


def test_day_and_month_are_never_guessed():
    with pytest.raises(MsltError, match="--date-order dmy or --date-order mdy"):
        column("01/02/2010").dates("v")
    assert column("01/02/2010", date_order="mdy").dates("v") == in_years(datetime.date(2010, 1, 2))
    with pytest.raises(MsltError, match="one way"):
        column("13/02/2010", "02/13/2010").dates("v")


@pytest.mark.parametrize("text", ["31/02/2010", "1/2/10", "40179", "2010-13-01", "65"])
def test_what_is_no_date(text):
    with pytest.raises(MsltError, match="is not a date"):
        column(text).dates("v")


def test_typed_dates_months_and_decimal_years():
    day = datetime.date(1984, 3, 15)
    assert_array_equal(column(pd.Timestamp(day), pd.NaT).dates("v"), [in_years(day), NAN])
    sheet = column("03/1984", "1984-03", "1984.5")
    assert sheet.dates("v").tolist() == [in_years(day), in_years(day), 1984.5]
    assert noted(sheet.notes, "15th")
