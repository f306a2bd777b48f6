"""Files of areas as offices hold them, and what becomes of totals and blank groups."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import mslt

from support import noted

AGES = np.arange(50, 95, 5)


@cache
def counts():
    """Simulated deaths and a survey, in four areas and three years. D is very small."""
    cells = [list("ABCD"), [2000, 2001, 2002], AGES]
    rows = pd.MultiIndex.from_product(cells, names=["area", "year", "age"]).to_frame(index=False)
    random = np.random.default_rng(1)
    people = rows["area"].map({"A": 900, "B": 500, "C": 300, "D": 12})
    deaths = random.poisson(people * 0.003 * np.exp(0.1 * (rows["age"] - 50)))
    rows = rows.assign(deaths=np.maximum(deaths, rows["age"] == 90), population=people, n=people)
    return rows.assign(prevalence=random.binomial(people, 0.2) / people)


def deaths(query="year == 2000"):
    return counts().query(query).drop(columns=["n", "prevalence"])


def codes(result):
    notes = result.attrs["notes"] if isinstance(result, pd.DataFrame) else result.notes
    return {note.code for note in notes if note.is_warning}


@cache
def suppressed():
    return mslt.from_rates(deaths(), by="area", total="area", suppress=20, draws=20, seed=1)


def test_rows_left_out_for_having_no_deaths_get_a_warning():
    whole, flags = deaths(), {"by": "area", "total": "area"}
    listed = whole.query("deaths > 0")
    assert "absent-zeros" in codes(mslt.from_rates(listed, **flags))
    assert "absent-zeros" not in codes(mslt.from_rates(whole, **flags))
    assert "absent-zeros" not in codes(mslt.from_rates(whole.drop(whole.index[3]), **flags))


def test_exposure_without_a_row_of_deaths_gets_a_warning():
    def joined(rows):
        people = deaths("year > 0").drop(columns="deaths")
        return mslt.from_rates(rows.drop(columns="population"), exposure=people, by="area")

    lost = (deaths().query("area == 'D'")["deaths"] == 0).sum()
    rows = deaths("year == 2000 and (deaths > 0 or area != 'D')")
    assert noted(joined(rows).notes, "Warning", f"Left out {lost} rows", "people at risk")
    assert "absent-zeros" not in codes(joined(deaths("year == 2000 and age > 60 and area < 'C'")))


@pytest.mark.parametrize("method", ["rates", "sullivan"])
@pytest.mark.parametrize("regions", [{}, {"North": "AB", "South": "CD"}])
def test_a_country_among_its_areas_gets_a_warning(method, regions):
    own = counts().query("year == 2000").drop(columns="year")
    own = own.assign(prevalence=own["prevalence"] * own["n"])
    sums = [
        own[own["area"].isin(list(members))].groupby("age").sum().reset_index().assign(area=name)
        for name, members in {"Land": "ABCD", **regions}.items()
    ]
    rows = pd.concat([own, *sums]).eval("prevalence = prevalence / n")

    def make(**flags):
        if method == "rates":
            data = rows.drop(columns=["n", "prevalence"])
            return mslt.from_rates(data, by="area", total="area", **flags)
        data = rows.drop(columns=["deaths", "population"])
        life = pd.DataFrame({"age": AGES, "mx": 0.1})
        return mslt.sullivan(data, mortality=life, by="area", total="area", **flags)

    assert noted(make().notes, "Warning", "area=Land has the counts", '"area!=Land"')
    assert "own-total" not in codes(make(where=[f"area!={name}" for name in ("Land", *regions)]))


@pytest.mark.parametrize("method", [mslt.from_rates, mslt.sullivan])
def test_a_total_that_lacks_an_area_in_one_year_gets_a_warning(method):
    rows = counts() if method is mslt.sullivan else deaths("year > 0")
    rows = rows.assign(region=rows["area"] < "C")
    flags = {"by": "region,area,year", "total": "area"}
    table = method(rows.query("area != 'A' or year != 2001"), **flags)
    assert noted(table.notes, "Warning", "no rows in 1 total", "year=2001")
    assert "part-totals" not in codes(method(rows, **flags))


def test_one_group_that_lacks_its_open_interval_gets_a_warning():
    rows = deaths("year == 2000 and area < 'C'")
    rows = rows.assign(age=[f"{age}-{age + 4}" if age < 90 else "90+" for age in rows["age"]])
    assert noted(mslt.from_rates(rows[:-1], by="area").notes, "Warning", "counted for (area=B)")
    assert not codes(mslt.from_rates(rows, by="area"))


def test_a_contrast_between_overlapping_windows_gets_a_warning():
    rows = counts().query("area < 'C'")
    rows = pd.concat([rows, rows.query("year == 2000").assign(year=2003)])
    table = mslt.sullivan(rows, by="area,year", window="year=2")
    assert codes(table.contrast("year=2001-2002", "year=2000-2001")) == {"overlapping-contrast"}
    assert codes(table.decompose("year=2001-2002", "year=2000-2001")) == {"overlapping-contrast"}
    assert not codes(table.contrast("year=2002-2003", "year=2000-2001"))
    assert not codes(table.contrast("area=A,year=2001-2002", "area=B,year=2000-2001"))


def test_a_suppressed_group_sets_no_ages_and_has_no_figures_in_the_notes():
    spells = mslt.datasets.load("spells").query("id <= 1200").drop(columns="sex")
    spells = spells.assign(area=np.where(spells["id"] <= 6, "A1", "A10"))
    flags = {"by": "area", "width": 5}
    alone = mslt.from_spells(spells, where="area=A10", **flags).expectancy()
    shown = mslt.from_spells(spells, **flags, draws=20, seed=1)
    assert noted(shown.notes, "Warning", "constant rates", "(area=A1)", "--keep-going")
    assert noted(shown.notes, "(area=A1)", "degrees of freedom")
    hidden = mslt.from_spells(spells, **flags, suppress=20, draws=20, seed=1)
    assert not noted(hidden.notes, "(area=A1)")
    assert not codes(hidden)
    for table in (hidden, mslt.from_spells(spells, **flags, keep_going=True)):
        years = table.expectancy().query("area == 'A10'")["years"]
        assert years.to_numpy() == pytest.approx(alone["years"].to_numpy())


@pytest.mark.parametrize(("least", "is_named"), [(2, True), (20, False)])
def test_a_note_with_a_suppressed_groups_figures_is_withheld(least, is_named):
    people = np.arange(400)
    area = np.select([people < 1, people < 9], ["A1", "A10"], "B")
    rows = pd.DataFrame({"area": area, "age": 50, "state": np.where(people % 2, "ill", "well")})
    flags = {"by": "area", "cluster": "home", "suppress": f"respondents={least}"}
    life = pd.DataFrame({"age": AGES, "mx": 0.1})
    table = mslt.sullivan(rows.assign(home=people), mortality=life, **flags)
    assert noted(table.notes, "area=A10", "7 degrees of freedom") == is_named
    assert noted(table.notes, "withheld")
    assert not noted(table.notes, "area=A1)")


def test_xarray_has_the_reasons_and_each_groups_own_draws():
    pytest.importorskip("xarray")
    found = suppressed().to_xarray().sel(start="all", state="total", age=50)
    assert found["reason"].values.tolist() == ["", "", "", "Suppressed: under 20 deaths", ""]
    assert found["draws"].std("draw", ddof=1, skipna=False).values == pytest.approx(
        found["se"].values, nan_ok=True
    )


def test_a_total_is_neither_ranked_nor_part_of_a_trend():
    rows = deaths("area != 'D'")
    table = mslt.from_rates(rows, by="area,year", total="area")
    ax = table.plot("ranking", along="area", only={"state": "total"})
    years = table.expectancy().query("start == 'all' and state == 'total' and year == 2000")
    *areas, whole = years["years"]
    assert ax.lines[0].get_ydata().tolist() == sorted(areas)
    assert ax.lines[1].get_ydata()[0] == whole
    table = mslt.from_rates(rows, by="year", where="area=A", total="year")
    assert len(table.plot("trend", only={"state": "total"}).lines[0].get_xdata()) == 3


@pytest.mark.slow
def test_the_report_does_not_count_a_total_among_the_groups(tmp_path):
    rows = pd.concat([deaths("area == 'A' and year == 2000").assign(area=n) for n in range(13)])
    mslt.from_rates(rows, by="area", total="area").report(page := tmp_path / "report.html")
    text = page.read_text(encoding="utf-8")
    assert "across 13 groups" in text
    assert "” of 13 groups" in text


@pytest.mark.parametrize("kind", ["diagram", "survivors", "groups", "transitions"])
def test_a_plot_of_a_suppressed_group_gives_the_reason(kind):
    with pytest.raises(mslt.MsltError, match="Suppressed: under 20 deaths"):
        suppressed().plot(kind, only={"area": "D"})


def test_an_extended_table_counts_no_open_deaths():
    table = mslt.from_rates(deaths("year == 2000 and area == 'A'"), extend="gompertz")
    assert list(table.reliability().columns[:2]) == ["deaths", "exposure"]
