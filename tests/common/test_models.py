"""Every fitted model gives its tables and its coefficients in one way."""

import json
import pickle
import zipfile
from pathlib import Path
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

import mslt
from mslt import commands

from support import every_method, noted, warned

OLD_FILES = Path(__file__).parents[1] / "saved" / "format1"
COEFFICIENTS = "--measure coefficients --seed 1"


@every_method("profiles")
def test_level_sets_normal_limits(run, command):
    frame = run(command, f"{COEFFICIENTS} --draws 0 --level 0.5").frame
    margin = NormalDist().inv_cdf(0.75) * frame["se"]
    assert frame["lower"].to_numpy() == pytest.approx(frame["estimate"] - margin)
    assert frame["upper"].to_numpy() == pytest.approx(frame["estimate"] + margin)


@pytest.mark.parametrize(
    ("command", "kind"),
    [
        (commands.CROSS_SECTION, ""),
        (commands.PANEL, "--interval bayes"),
        (commands.PANEL, "--interval bootstrap"),
        (commands.HAZARDS, "--interval bootstrap --formula 1 --by ''"),
    ],
    ids=lambda each: getattr(each, "name", each),
)
def test_level_sets_percentiles_and_a_saved_file_keeps_them(run, cli, command, kind, tmp_path):
    file = tmp_path / "fit.mslt"
    frame = run(command, f"{COEFFICIENTS} {kind} --draws 60 --level 0.5 --out {file}").frame
    draws = mslt.load(file)._data.coefficient_draws
    assert frame["se"].to_numpy() == pytest.approx(draws.std(axis=0, ddof=1))
    assert frame[["lower", "upper"]].to_numpy() == pytest.approx(
        np.quantile(draws, [0.25, 0.75], axis=0).T
    )
    shown = cli("show", file, "--measure", "coefficients", "--level", 0.5, "--format", "csv")
    pd.testing.assert_frame_equal(shown.frame, frame)
    model = mslt.load(file, "model")
    for found in (
        model.life_table(level=0.5).details["coefficients"],
        model.life_table().measure("coefficients", level=0.5),
    ):
        assert found["lower"].to_numpy() == pytest.approx(frame["lower"])


def test_an_old_file_says_when_it_cannot_give_percentiles(cli):
    asked = "--measure", "coefficients", "--level", 0.5
    assert warned(cli("show", OLD_FILES / "cross-section.mslt", *asked), "limits are normal")
    assert not warned(cli("show", OLD_FILES / "hazards.mslt", *asked), "limits are normal")


def test_an_old_file_s_words_become_codes_and_traits(tmp_path):
    table = mslt.from_rates("rates.csv", by="sex").what_if("all:dead=0.5")
    table.save(tmp_path / "new.mslt")
    with (
        zipfile.ZipFile(tmp_path / "new.mslt") as new,
        zipfile.ZipFile(tmp_path / "old.mslt", "w") as old,
    ):
        document = json.loads(new.read("mslt.json"))
        del document["table"]["note_kinds"], document["table"]["traits"]
        document["table"]["notes"].append("Warning: Mind this.")
        for name in new.namelist():
            old.writestr(name, json.dumps(document) if name == "mslt.json" else new.read(name))
    loaded = mslt.load(tmp_path / "old.mslt")
    assert [note.code for note in loaded.notes].count("scenario") == 1
    assert (loaded.notes[-1].severity, loaded.notes[-1].text) == ("warning", "Mind this.")
    assert loaded._data.traits == table._data.traits
    assert mslt.load(OLD_FILES / "cross-section.mslt")._data.has_formal_rates


@every_method("radix_formula")
@pytest.mark.parametrize("interval", ["normal", "bootstrap"])
def test_python_models_the_starting_mix_as_the_flag_does(run, command, interval):
    expected = run(command, f"--radix modelled --draws 10 --seed 1 --interval {interval}").frame
    model = command.load()(
        command.example.split()[0], "age + sex", draws=10, seed=1, interval=interval
    )
    found = model.life_table(by="sex", radix="modelled").expectancy()
    assert found[["years", "se"]].to_numpy() == pytest.approx(expected[["years", "se"]].to_numpy())
    assert noted(model.life_table(by="sex").notes, "as observed")
    # The rows that this needs stay in this process.
    with pytest.raises(mslt.MsltError, match="`radix_formula`"):
        pickle.loads(pickle.dumps(model)).life_table(by="sex", radix="modelled")


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        (commands.PANEL, "--average"),
        (commands.PANEL, "--timing end"),
        (commands.HAZARDS, "--average"),
        (commands.CROSS_SECTION, "--mortality-model fitted"),
        (commands.CROSS_SECTION, "--method linear"),
    ],
    ids=lambda each: getattr(each, "name", each),
)
def test_show_does_what_the_command_does(run, cli, command, flags, tmp_path):
    file, fit = tmp_path / "fit.mslt", "--draws 0 --by ''" if flags == "--average" else "--draws 0"
    before = run(command, f"{fit} --out {file}").frame
    by = command.example.split()[-2:] if flags != "--average" else ()
    shown = cli("show", file, *by, *flags.split(), "--format", "csv").frame
    pd.testing.assert_frame_equal(shown, run(command, f"{fit} {flags}").frame)
    assert not shown.equals(before)


def test_a_model_refuses_another_kind_s_options(cli):
    assert cli("show", OLD_FILES / "hazards.mslt", "--mortality-model", "fitted").refused(
        "--mortality-model does not apply to a hazards model"
    )
    assert cli("show", OLD_FILES / "cross-section.mslt", "--average").refused("--average does not")


@every_method("radix")
def test_an_observed_mix_is_the_default(run, command):
    flags = "--draws 0" * bool(command.tables)
    if "--radix" not in command.example:
        assert run(command, f"{flags} --radix observed").frame.equals(run(command, flags).frame)
    if not any(option.name == "radix_formula" for option in command.options):
        assert run(command, f"{flags} --radix modelled").refused("needs mslt panel or mslt hazards")


@every_method("profiles")
@pytest.mark.parametrize("flags", ["--ages 75:90", "--close stop"])
def test_show_warns_where_new_tables_differ_from_the_saved(run, cli, command, flags, tmp_path):
    made = run(command, f"{flags} --draws 0 --out {(file := tmp_path / 'fit.mslt')}").frame
    again = ["--draws", 0, "--format", "csv"]
    shown = cli("show", file, *again)
    assert warned(shown, "not the saved tables") is not shown.frame.equals(made)
    again += [*flags.split(), *["--by", made.columns[0]] * warned(shown, "--by")]
    shown = cli("show", file, *again)
    assert not warned(shown, "not the saved tables")
    pd.testing.assert_frame_equal(shown.frame, made)
