"""Weights, clusters, replicates and lost deaths behave alike in every method that takes records."""

import numpy as np
import pandas as pd
import pytest

from mslt import commands

from support import every_method, example_rows, warned


def drawn(command, draws):
    return f"--draws {draws} --seed 1" * any(option.name == "draws" for option in command.options)


def totals(run):
    """Return the years, and their errors, of everyone in the first state."""
    frame = run.frame
    return frame[(frame["start"] == "all") & (frame["state"] == frame["state"].iloc[0])]


def saved(rows, tmp_path):
    rows.to_csv(tmp_path / "rows.csv", index=False)
    return tmp_path / "rows.csv"


def copied(rows):
    """Write out each person as many times as their frequency."""
    copies = [rows[rows["n"] > k].assign(id=rows["id"] + 10_000 * k) for k in range(3)]
    return pd.concat(copies)


@every_method("weight")
def test_a_frequency_is_that_many_people(run, command, tmp_path):
    file = saved(copied(example_rows(command)), tmp_path)
    points = "--draws 0" * bool(command.tables)
    counted, written = run(command, f"{points} --frequency n"), run(command, points, file)
    pd.testing.assert_frame_equal(counted.frame, written.frame, rtol=1e-5)
    counted, written = (
        run(command, f"{drawn(command, 400)} --frequency n"),
        run(command, drawn(command, 400), file),
    )
    # Each error from 400 draws has a Monte Carlo error of 3.5%.
    assert totals(counted)["se"].to_numpy() == pytest.approx(totals(written)["se"], rel=0.2)


@every_method("weight")
def test_the_scale_of_weights_changes_nothing(run, command, tmp_path):
    rows, flags = example_rows(command), f"--weight w {drawn(command, 20)}"
    larger = run(command, flags, saved(rows.assign(w=rows["w"] * 1e6), tmp_path))
    pd.testing.assert_frame_equal(run(command, flags).frame, larger.frame, rtol=1e-5)


@every_method("weight")
def test_a_weight_of_0_leaves_a_person_out(run, command, tmp_path):
    rows, flags = example_rows(command), "--weight w" + " --draws 0" * bool(command.tables)
    kept = rows["id"] % 7 > 0
    zero = run(command, flags, saved(rows.assign(w=rows["w"] * kept), tmp_path))
    assert "weight" in zero.err.split("Left out:")[1].split("\n")[0]
    assert not warned(zero, "death")
    gone = run(command, flags, saved(rows[kept], tmp_path))
    assert zero.frame["years"].to_numpy() == pytest.approx(gone.frame["years"], rel=1e-6)


@every_method("weight")
@pytest.mark.parametrize(
    ("spoiled", "words"),
    [
        ({"w": -1}, "is no weight"),
        ({"layer": None}, "outside the survey design"),
        ({"layer": 99}, "these have one: 99"),
    ],
)
def test_a_broken_design_is_refused_alike(run, command, tmp_path, spoiled, words):
    rows = example_rows(command).astype({"layer": "Int64"})
    rows.loc[rows["id"].isin([1, 41]) & (rows["half"] == 0), list(spoiled)] = list(spoiled.values())
    flags = f"--weight w --strata layer --cluster half --lonely-cluster fail {drawn(command, 20)}"
    assert run(command, flags, saved(rows, tmp_path)).refused(words)


@every_method("cluster")
def test_few_clusters_get_a_warning_and_many_do_not(run, command):
    assert warned(run(command, f"--cluster four {drawn(command, 20)}"), "4 clusters", "3 degrees")
    assert not warned(
        run(command, f"--strata layer --cluster half {drawn(command, 20)}"), "clusters"
    )


@every_method("replicate_weights")
def test_jackknife_weights_give_the_errors_of_their_design(run, command):
    flags = f"--weight w {drawn(command, 400)}"
    design = totals(run(command, f"{flags} --strata layer --cluster half"))
    jackknife = totals(run(command, f"{flags} --replicate-weights 'rep*' --replicate-scale 1"))
    assert jackknife["se"].to_numpy() == pytest.approx(design["se"], rel=0.2)


def test_so_they_do_for_aalen_johansen(run):
    flags = "--weight w --draws 400 --seed 1 --method aalen-johansen --ages 75:80 --sparse zero"
    design = totals(run(commands.SPELLS, f"{flags} --strata layer --cluster half"))
    jackknife = totals(
        run(commands.SPELLS, f"{flags} --replicate-weights 'rep*' --replicate-scale 1")
    )
    assert jackknife["se"].to_numpy() == pytest.approx(design["se"], rel=0.2)


@every_method("replicate_weights")
def test_replicate_weights_may_come_in_a_file(run, command, tmp_path):
    rows = pd.read_csv(command.example.split()[0])
    file = saved(rows.drop_duplicates("id").filter(regex="^(id|rep)")[::-1], tmp_path)
    flags = f"--weight w {drawn(command, 20)} --replicate-scale 1 --replicate-weights"
    pd.testing.assert_frame_equal(
        run(command, f"{flags} {file}").frame, run(command, f"{flags} 'rep*'").frame
    )


def without_ages_at_death(command, every):
    rows = example_rows(command)
    state, age = ("to", "age_end") if "to" in rows else ("state", "age")
    rows.loc[rows.index[rows[state] == "dead"][::every], age] = np.nan
    return rows


@every_method("id", "absorbing")
def test_deaths_without_an_age_are_refused_or_if_few_counted_in_a_warning(run, command, tmp_path):
    many = run(command, "--draws 0", saved(without_ages_at_death(command, 10), tmp_path))
    assert many.refused("leaves a death without an age")
    few = run(command, "--draws 0", saved(without_ages_at_death(command, 10_000), tmp_path))
    assert warned(few, "Left out 1 death: no age (1)")
    assert not warned(run(command, "--draws 0"), "death")


@every_method("id", "formula")
def test_deaths_lost_with_a_covariate_are_counted_in_a_warning(run, command, tmp_path):
    rows = example_rows(command)
    dying = rows.loc[rows["to" if "to" in rows else "state"] == "dead", "id"][:3]
    blank = rows.assign(sex=rows["sex"].mask(rows["id"].isin(dying)))
    assert warned(run(command, "--draws 0", saved(blank, tmp_path)), "Left out 3 deaths", "sex")


@every_method("id", "state", "formula")
def test_a_death_may_share_its_age_with_the_last_visit(cli, command, write):
    file = write(
        "id,age,state\n1,70,a\n1,72,a\n1,72,dead\n2,70,a\n2,72,a\n2,74,a\n3,70,a\n3,71,dead"
    )
    result = cli(command.name, file, "--formula", 1, "--draws", 0, "--format", "csv")
    # Two deaths in five steps of two years, at mid-step; or in seven years and half a day.
    years = {"panel": 2 / 0.4 - 1, "hazards": 3.5007}[command.name]
    assert result.frame["years"].to_numpy() == pytest.approx(years, abs=1e-4)


@every_method("weight")
def test_an_identifier_written_as_a_decimal_is_the_same_person(run, command, tmp_path):
    rows, flags = example_rows(command), drawn(command, 20)
    if rows["id"].is_unique:
        rows = pd.concat([rows, rows], ignore_index=True)
    plain = run(command, flags, saved(rows, tmp_path)).frame
    ids = rows["id"].astype(str) + np.where(np.arange(len(rows)) % 3, "", ".0")
    mixed = run(command, flags, saved(rows.assign(id=ids), tmp_path)).frame
    pd.testing.assert_frame_equal(mixed, plain)


def test_rows_without_a_group_can_be_left_out_as_advised(run, tmp_path):
    rows = example_rows(commands.SPELLS)
    known = rows["id"] % 9 > 0
    file = saved(rows.assign(sex=rows["sex"].where(known)), tmp_path)
    assert run(commands.SPELLS, "--by sex", file).refused("is no group", "--where 'sex!='")
    kept = run(commands.SPELLS, "--by sex --where 'sex!='", file).frame
    gone = run(commands.SPELLS, "--by sex", saved(rows[known], tmp_path)).frame
    pd.testing.assert_frame_equal(kept, gone)
