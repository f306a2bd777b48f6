"""Each option for small areas, in every command that has it."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from areas import areas

import mslt

from support import noted, pick, warned

AGES = {"ages": "70:85", "width": 5}
BY_DURATION = {**AGES, "max_duration": 5, "duration_in": "disabled", "first_spell": "new"}
COUNTS = ["events", "exposure"]


@cache
def histories():
    """Three areas over three years, and a fourth of two people who enter late."""
    spells = mslt.datasets.load("spells").query("id <= 1500").drop(columns="sex")
    return spells.assign(
        area=np.where(spells["id"] <= 2, 10, spells["id"] % 3), year=2000 + spells["id"] // 3 % 3
    )


@cache
def events(by_duration):
    table = mslt.from_spells(
        histories(), by="area,year", keep_going=True, **(BY_DURATION if by_duration else AGES)
    )
    return table.details["events"].drop(columns="width")


@cache
def surveys():
    rows = areas(0, 12, (20_000, 40_000), 3000)[0]
    place = rows["area"].str[1:].astype(int)
    rows = rows.assign(area=(place % 4).replace(3, 10), year=2000 + place // 4)
    rows["prevalence"] = (rows["prevalence"] * rows["n"]).round()
    rows.loc[rows["area"] == 10, ["deaths", "population", "prevalence", "n"]] *= 0
    rows.loc[(rows["area"] == 10) & (rows["age"] == "80-84"), ["deaths", "population"]] = 1, 5
    return rows


def added(rows, by):
    """Add up counts over the group columns that are not in `by`."""
    values = [name for name in (*COUNTS, "deaths", "population", "prevalence", "n") if name in rows]
    keys = [
        name for name in rows if name not in values and (name in by or name not in ("area", "year"))
    ]
    return rows.groupby(keys, dropna=False, sort=False)[values].sum().reset_index()


def make(kind, by=("area",), where="year > 0", **flags):
    by, draws = list(by), {"seed": 1} if "draws" in flags else {}
    if kind == "sullivan":
        rows = added(surveys().query(where), by)
        flags.pop("draws", None)
        return mslt.sullivan(rows.assign(prevalence=rows["prevalence"] / rows["n"]), by=by, **flags)
    if kind.startswith("spells"):
        ages = BY_DURATION if "duration" in kind else AGES
        return mslt.from_spells(histories().query(where), by=by, **ages, **flags, **draws)
    function = mslt.from_rates if kind == "rates" else mslt.from_durations
    return function(added(events(kind == "durations").query(where), by), by=by, **flags, **draws)


def totals(table, **labels):
    found = table.expectancy().query("start == 'all' and state == 'total'")
    return pick(found, **labels) if labels else found


every_kind = pytest.mark.parametrize(
    "kind", ["rates", "sullivan", "spells", "durations", "spells by duration"]
)


@every_kind
def test_one_bad_group_costs_the_others_nothing(kind):
    with pytest.raises(mslt.MsltError, match=r"area=10.*keep_going"):
        make(kind).expectancy()
    found = make(kind, keep_going=True).expectancy()
    others, bad = make(kind, where="area < 10").expectancy(), found["area"] == 10
    assert found["years"][~bad].to_numpy() == pytest.approx(others["years"].to_numpy())
    assert bad.any()
    assert found["years"][bad].isna().all()
    assert found["reason"].notna().equals(bad)
    assert noted(found.attrs["notes"], "Warning", "blank", "area=10")


@every_kind
def test_windows_and_totals_are_the_tables_of_their_counts(kind):
    table = make(
        kind, ("area", "year"), "area < 10", window="year=2", total="area", keep_going=True
    )
    late = make(kind, (), "area == 1 and year > 2000")
    assert totals(table, area="1", year="2001-2002")["years"] == pytest.approx(
        totals(late)["years"].item()
    )
    early = make(kind, (), "area < 10 and year < 2002")
    assert totals(table, area="all", year="2000-2001")["years"] == pytest.approx(
        totals(early)["years"].item()
    )


@pytest.mark.slow
@every_kind
@pytest.mark.parametrize("flags", [{}, {"smooth": True}], ids=["direct", "smooth"])
def test_a_contrast_with_the_total_allows_for_the_area_s_share(kind, flags):
    table = make(kind, where="area < 2", total="area", draws=200, **flags)
    # With two like areas, either's gap to the total is half of that between them.
    half, whole = (
        pick(table.contrast("area=0", f"area={other}"), start="all", state="total")["se"]
        for other in ("all", 1)
    )
    assert half == pytest.approx(whole / 2, rel=0.15)


@pytest.mark.slow
@every_kind
def test_smoothing_keeps_the_expectancy_and_its_error(kind):
    direct, smooth = (
        totals(make(kind, (), draws=300, smooth=flag)).iloc[0] for flag in (False, True)
    )
    assert smooth["years"] == pytest.approx(direct["years"], abs=direct["se"] / 2)
    assert smooth["se"] == pytest.approx(direct["se"], rel=0.2)


@every_kind
def test_borrowed_extended_tables_are_saved_and_decomposed(kind, tmp_path):
    table = make(kind, borrow="area", total="area", extend="kannisto", draws=40)
    found = totals(table).set_index("area")
    assert found["se"]["10"] > found["se"]["0"] > found["se"]["all"]
    assert found["years"]["10"] == pytest.approx(found["years"]["all"], abs=found["se"]["10"])
    assert table.details["smoothed"]["age"].max() == table.to_frame()["age"].max() == 110

    table.save(tmp_path / "areas.mslt")
    loaded = mslt.load(tmp_path / "areas.mslt")
    gap = loaded.contrast("area=0", "area=all")
    pd.testing.assert_frame_equal(gap, table.contrast("area=0", "area=all"))
    pd.testing.assert_frame_equal(loaded.measure("reliability"), table.measure("reliability"))
    parts = loaded.decompose("area=0", "area=all", split="move").query(
        "start == 'all' and state == 'total'"
    )
    assert parts["years"].sum() == pytest.approx(pick(gap, start="all", state="total")["years"])


@every_kind
def test_reliability_counts_deaths_and_a_suppressed_group_is_in_no_output(kind, tmp_path):
    deaths = surveys().groupby("area")["deaths"].sum()
    if kind != "sullivan":
        deaths = histories().query("to == 'dead'").groupby("area").size()
    table = make(kind, borrow="area")
    counts = table.measure("reliability").set_index("area")
    assert counts["deaths"].tolist() == deaths.tolist()
    assert counts["doubt"].notna().tolist() == [False, False, False, True]
    assert noted(table.notes, "Warning", "area=10", "reliability")

    make(kind, borrow="area", suppress=20).save(tmp_path / "areas.mslt")
    hidden = mslt.load(tmp_path / "areas.mslt")
    assert totals(hidden)["years"][:3].tolist() == totals(table)["years"][:3].tolist()
    for result in (
        hidden.expectancy(),
        hidden.to_frame(),
        hidden.measure("reliability"),
        hidden.contrast("all", "area=0"),
    ):
        own = result[result["area"] == 10]
        assert set(own["reason"]) == {"Suppressed: under 20 deaths"}
        assert (
            own.drop(columns=["area", "age"], errors="ignore")
            .select_dtypes("number")
            .isna()
            .all(axis=None)
        )
    assert not any((each["area"] == 10).any() for each in hidden.details.values() if "area" in each)
    with pytest.raises(mslt.MsltError, match="Suppressed"):
        hidden.decompose("area=10", "area=0")


def test_simulated_lives_and_scenarios_leave_out_a_blank_group():
    table = make("rates", where="area > 0", borrow="area", suppress="exposure=100")
    assert set(table.simulate(3, seed=1)["area"]) == {1, 2}
    changed = totals(table.what_if("all:dead=0.5", with_baseline=True))
    assert changed["years"].isna().tolist() == [False, False, True] * 2


def test_a_blank_group_in_the_middle_keeps_the_labels_of_simulated_lives():
    rows = added(events(False), ["area"])
    table = mslt.from_rates(
        rows.assign(area=rows["area"].replace({10: 1, 1: 10})), by="area", keep_going=True
    )
    assert set(table.simulate(3, seed=1)["area"]) == {0, 2, 10}


def test_aalen_johansen_pools_and_keeps_going_but_has_no_rates_to_smooth():
    given = {"method": "aalen-johansen", "ages": "70:80", "width": 5}
    table = mslt.from_spells(histories(), by="area", total="area", keep_going=True, **given)
    assert totals(table, area="all")["years"] == pytest.approx(
        totals(mslt.from_spells(histories(), **given))["years"].item()
    )
    assert np.isnan(totals(table, area="10")["years"])
    with pytest.raises(mslt.MsltError, match="needs rates"):
        mslt.from_spells(histories(), smooth=True, **given)


def test_a_thin_group_does_not_choose_the_ages_of_the_others():
    found = mslt.from_spells(histories(), by="area", width=5, keep_going=True)
    others = mslt.from_spells(histories().query("area < 10"), by="area", width=5)
    assert totals(found)["years"][:3].tolist() == pytest.approx(totals(others)["years"].tolist())


@pytest.mark.slow
def test_spells_are_smoothed_as_their_counts_are_and_copies_in_a_cluster_add_nothing():
    spells, given = histories(), {**AGES, "smooth": True, "draws": 400, "seed": 1}
    once = totals(mslt.from_spells(spells, **given)).iloc[0]
    assert once["years"] == pytest.approx(totals(make("rates", (), smooth=True))["years"].item())
    copies = pd.concat(
        spells.assign(home=spells["id"], id=spells["id"] + 10_000 * k) for k in range(4)
    )
    clustered = totals(mslt.from_spells(copies, cluster="home", **given)).iloc[0]
    assert clustered["se"] == pytest.approx(once["se"], rel=0.1)
    assert totals(mslt.from_spells(copies, **given))["se"].item() == pytest.approx(
        once["se"] / 2, rel=0.1
    )


@pytest.mark.parametrize("form", ["rows", "life table"])
def test_deaths_in_a_file_of_their_own_are_fitted_too(form):
    rows = added(events(True).query("area < 10"), ["area"])
    dies = rows["to"] == "dead"
    deaths = rows[dies].groupby(["area", "age"])[COUNTS].sum().reset_index()
    one_file = pd.concat([rows[~dies], deaths.assign(to="dead")])
    life = (
        deaths.assign(to="dead")
        if form == "rows"
        else deaths.rename(columns={"events": "deaths", "exposure": "population"})
    )
    given = {"by": "area", "smooth": True, "total": "area", "draws": 300, "seed": 1}
    wanted = totals(mslt.from_durations(one_file, **given))
    table = mslt.from_durations(rows[~dies], mortality=life, **given)
    # A life table's deaths fall at the middle of their interval.
    assert totals(table)["years"].to_numpy() == pytest.approx(
        wanted["years"].to_numpy(), rel=1e-9 if form == "rows" else 0.02
    )
    assert totals(table)["se"].to_numpy() == pytest.approx(wanted["se"].to_numpy(), rel=0.2)
    assert table.measure("reliability")["deaths"].iloc[-1] == deaths["events"].sum()


def test_the_command_line_ends_well_and_plots_what_was_smoothed(cli, tmp_path):
    added(events(False), ["area"]).to_csv(path := tmp_path / "rates.csv", index=False)
    assert cli("rates", path, "--by", "area").refused("area=10", "--keep-going")
    run = cli("rates", path, "--by", "area", "--keep-going", "--format", "wide")
    assert run.status == 0
    assert "n/a" in run.out
    assert warned(run, "blank", "area=10")
    assert cli(
        "rates", path, "--by", "area", "--plot", "smoothed", "--out", tmp_path / "a.svg"
    ).refused("--smooth")

    table = make("rates", borrow="area")
    dots = table.plot("smoothed", only="area=1,schedule=healthy to dead").lines
    rows = table.details["smoothed"].query("area == 1 and schedule == 'healthy to dead'")
    assert [list(line.get_ydata()) for line in dots[:2]] == [
        rows["fitted"].tolist(),
        rows["observed"].tolist(),
    ]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"borrow": "region"}, "not a column"),
        ({"borrow": "area", "where": "area < 2"}, "at least 3 areas"),
        ({"window": "area=9"}, "shorter window"),
        ({"window": "area=1"}, "2 or more"),
        ({"suppress": 1e9}, "Every group"),
        ({"suppress": "births=3"}, "births"),
        ({"suppress": "respondents=3"}, "do not give"),
        ({"extend": "gompertz", "extend_from": 81}, "no interval starts"),
        ({"smooth": True, "smooth_penalty": -1}, "penalty"),
    ],
)
def test_bad_requests_are_refused(flags, words):
    with pytest.raises(mslt.MsltError, match=words):
        make("rates", **flags)


def test_values_without_counts_are_refused():
    with pytest.raises(mslt.MsltError, match="needs counts"):
        mslt.from_durations(mslt.datasets.load("durations").query("age < 22"), smooth=True)
    with pytest.raises(mslt.MsltError, match="needs counts"):
        mslt.sullivan(pd.DataFrame({"age": [60, 70], "mx": 0.1, "prevalence": 0.2}), smooth=True)
