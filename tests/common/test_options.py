"""Each flag acts, or is said to do nothing; and Python and the command line take the same."""

import inspect
import pickle
import re
import shlex
import typing

import pandas as pd
import pytest

import mslt
from mslt import commands, flags
from mslt.cli import app
from mslt.commands import METHODS
from mslt.model import Model
from mslt.notes import Note
from mslt.report.methods import METHODS as PARAGRAPHS

from support import every_method, noted, warned

# A value for each flag that is not its default.
VALUES = {
    "absorbing": "none", "adjusted": "sex=male", "age": "id", "age_groups": "0,40",
    "age_within_gap": "frozen", "ages": "75:85", "alive": "disabled", "at": "all", "average": "",
    "birth": "age", "blank": "zero", "by": "age", "by_birth": "", "calibrate": "other_qx.csv",
    "chains": "2", "close": "die", "cluster": "four", "cohort_size": "10", "column": "age=id",
    "combine": "any=healthy+disabled", "contrast": "sex=female", "counts": "1:2", "date": "age",
    "date_order": "dmy", "death": "age", "deaths": "interval", "decimal": "comma", "decompose": "",
    "delete_cause": "dead", "discount": "0.03", "draws": "30", "duration_in": "disabled",
    "embedded": "12", "encoding": "utf-16", "exit_to": "dead", "exposure": "rates.csv",
    "first_spell": "longest", "format": "json", "formula": "1", "frequency": "n", "header": "3",
    "misclassify": "disabled:healthy=0.1", "true_when": "half", "first_state": "estimated",
    "state_set": "either=healthy+disabled", "shared": "age", "first_formula": "age",
    "id": "age", "impossible": "disabled:healthy", "institution_state": "home",
    "institutions": "half", "interval": "bootstrap", "keep": "married:divorced", "kind": "cohort",
    "last_width": "3", "level": "0.5", "lost": "dead", "match": "age",
    "match_values": "sex=female:male", "max_duration": "5", "measure": "share",
    "missing": "disabled", "mortality": "other_qx.csv", "mortality_formula": "age",
    "mortality_model": "fitted", "mortality_variance": "none", "move_formula": "healthy:dead=1",
    "moves": "healthy:dead", "open_age": "80", "open_duration": "2", "out": "no/such.csv",
    "penalty": "5", "per": "10", "plot": "survivors", "plot_only": "sex=male", "pooled": "",
    "prior": "0.1", "profiles": "label=mine", "quantiles": "0.2", "radix": "disabled",
    "radix_ages": "70:79", "radix_formula": "age", "ratio": "", "replicate_scale": "0.5",
    "replicate_weights": "rep*", "resolution": "1", "restart": "married", "rewards": "rewards.csv",
    "sampler": "gibbs", "seed": "2", "separator": ";", "sheet": "2", "simulate": "5",
    "simulate_as": "spells", "simulate_every": "2", "simulate_seed": "3", "sparse": "zero",
    "split": "age", "start_duration": "1", "state": "half", "step": "2", "strata": "layer",
    "stream": "", "time_in_origin": "rates.csv", "timing": "end", "title": "Mine", "tolerance": "5",
    "unhealthy": "normal", "unmatched": "drop", "until": "80", "versus": "sex=male",
    "across": "year", "values": "qx", "ignore": "age",
    "lonely_cluster": "average",
    "smooth": "", "smooth_penalty": "0.5", "borrow": "sex", "extend_from": "85", "window": "sex=2",
    "total": "sex", "keep_going": "", "suppress": "5",
    "ax": "un", "completed_years": "", "entry_age": "half", "follow_up_end": "80",
    "periods": "2000,2010", "status": "half", "times": "half", "year": "half",
    "waves": "state,sex", "weight": "w", "what_if": "all:dead=0.5", "what_if_ages": "75:",
    "cohort": "1940", "improve": "0.01", "base_year": "2000",
    "project": "population.csv", "steps": "2", "born_in": "healthy", "census": "5",
    "premium_while": "healthy", "premium_frequency": "4", "premium_until": "80", "issue_age": "75",
    "issue_state": "disabled", "against": "other_qx.csv",
    "along": "sex", "digits": "1", "only": "sex=male", "order": "sex=male",
    "where": "age>=74", "width": "10", "with_baseline": "",
}  # fmt: skip
# By design these change where the work is done, and never the result.
PLACES = ("jobs", "scheduler", "stream")
ODD_VALUES = (3.5, [2.5], [None], {"a": None}, "?")


def typed(option):
    """Return a flag with a value."""
    name = (
        option.name
        if option.name in VALUES
        else re.sub("^(mortality|calibrate|against)_", "", option.name)
    )
    is_linear = "Default: linear" in option.help
    value = VALUES[name] if name in VALUES else option.form.choices[0 if is_linear else 1]
    return f"{option.flag} {value and repr(value)}"


def pairs_of(options_of):
    found = [(c, o) for c in METHODS.values() for o in options_of(c) if o.name not in PLACES]
    return pytest.mark.parametrize(("command", "option"), found, ids=lambda each: each.name)


@pytest.fixture(scope="module")
def baselines():
    return {}


def check_acts(run, baselines, command, option):
    known = {each.name: each for each in command.flags}
    has_draws = "draws" in known and command.name not in ("durations", "ddmslt")
    given, wanted = {"draws": "--draws 20", "seed": "--seed 1"} if has_draws else {}, option
    if option.name == "decimal" and "weight" in known:
        given["weight"] = "--weight w"
    while (needed := [n for n in wanted.needs if n in known]) and needed[0] not in (
        option.name,
        *given,
    ):
        wanted = known[needed[0]]
        if wanted.flag not in command.example.split():
            given[wanted.name] = typed(wanted)
    if (key := (command.name, *given.values())) not in baselines:
        baselines[key] = run(command, " ".join(given.values()))
    before, after = (
        baselines[key],
        run(command, " ".join((given | {option.name: typed(option)}).values())),
    )
    is_said = noted(after.err.splitlines(), option.flag, "nothing")
    # A flag that builds on another is refused with it, as a scenario is for Sullivan's method.
    is_refused = after.refused() and (after.err != before.err or wanted is not option)
    assert is_said or is_refused or (after.status == 0 and after.out != before.out), after.err


def first_with(option):
    return next(command for command in METHODS.values() if option in command.flags)


@pairs_of(lambda command: [each for each in command.flags if first_with(each) is command])
def test_each_flag_acts_or_is_said_to_do_nothing(run, baselines, command, option):
    check_acts(run, baselines, command, option)


@pytest.mark.slow
@pairs_of(lambda command: [each for each in command.flags if first_with(each) is not command])
def test_so_it_does_in_every_other_command(run, baselines, command, option):
    check_acts(run, baselines, command, option)


@every_method("radix_ages")
@pytest.mark.parametrize("radix", ["--radix healthy", "--radix modelled", "--radix-formula age"])
def test_ages_for_a_mix_that_is_not_observed_get_a_warning(run, command, radix):
    plain, idle = (run(command, f"--draws 0 {radix} {more}") for more in ("", "--radix-ages 70:74"))
    assert warned(idle, "--radix-ages does nothing")
    assert idle.out == plain.out
    assert not warned(plain, "does nothing")


@every_method("draws")
@pytest.mark.parametrize("flag", ["--seed 1", "--level 0.9"])
def test_flags_for_intervals_get_a_warning_without_draws(run, command, flag):
    assert warned(run(command, f"--draws 0 {flag}"), f"{flag.split()[0]} does nothing")


@every_method()
def test_an_example_runs_and_each_note_has_a_code(run, command, tmp_path):
    flags = "--draws 0" if command.tables else ""
    result = run(command, f"{flags} --out {tmp_path / 'saved.mslt'}")
    assert result.status == 0
    assert not warned(result, "nothing")
    table = mslt.load(tmp_path / "saved.mslt")
    assert all(note.code not in ("", "saved") for note in table.notes)
    assert [n.is_warning for n in table.notes] == [n.startswith("Warning: ") for n in table.notes]
    assert set(table._data.traits) & set(PARAGRAPHS)


def test_a_note_is_text_that_keeps_its_kind():
    note = pickle.loads(pickle.dumps(Note("few-clusters", "Few.", "warning")))
    assert (note, note.code, note.severity) == ("Warning: Few.", "few-clusters", "warning")


@every_method()
def test_the_function_takes_the_declared_options_with_their_choices(command):
    function = command.load()
    assert function is getattr(mslt, command.function[1])
    hints = typing.get_type_hints(inspect.unwrap(function))
    for reading in typing.get_args(hints.pop("reading", None)):
        hints |= typing.get_type_hints(reading)
    assert hints.keys() - {"return", "level", "client"} == {
        option.name for option in (command.file, *command.options)
    }
    hints |= {
        n: h
        for n, h in typing.get_type_hints(inspect.unwrap(Model.life_table)).items()
        if n not in hints
    }
    for option in (each for each in (*command.options, *command.tables) if each.form.choices):
        assert option.form.flag_type in (hints[option.name], *typing.get_args(hints[option.name]))


def test_show_takes_all_that_life_table_does():
    taken = {option.name for option in flags.ANY_MODEL_TABLES} | {"self", "level", "client"}
    assert taken == set(inspect.signature(Model.life_table).parameters)


def arguments_of(command):
    file, *given = shlex.split(command.example or "model.toml")
    named = {flag[2:].replace("-", "_"): v for flag, v in zip(given[::2], given[1::2], strict=True)}
    own = {option.name for option in command.options}
    return (
        {command.file.name: file}
        | {name: v for name, v in named.items() if name in own}
        | ({"draws": 0} if "draws" in own else {})
    )


@every_method()
def test_a_wrong_type_names_the_argument_and_its_forms(command):
    for option in (command.file, *command.options):
        with pytest.raises(TypeError, match=f"{option.name} takes {re.escape(option.form.words)}"):
            command.load()(**arguments_of(command) | {option.name: object()})


@pytest.mark.slow
@every_method()
@pytest.mark.parametrize("value", ODD_VALUES, ids=repr)
def test_no_value_ends_in_another_kind_of_error(command, value):
    crashes = {}
    for option in command.options:
        try:
            command.load()(**arguments_of(command) | {option.name: value})
        except Exception as error:
            crashes |= {} if isinstance(error, mslt.MsltError) else {option.name: repr(error)}
    assert not crashes


def test_a_table_s_methods_check_their_types_too():
    table = mslt.from_rates("rates.csv", by="sex")
    for name, call in {
        "combine": lambda: table.expectancy(combine=3),
        "until": lambda: table.measure("risk", until=[80]),
        "first": lambda: table.contrast(1, "sex=male"),
        "moves": lambda: table.what_if(0.5),
        "mortality": lambda: table.calibrate(None),
        "path": lambda: table.save(3),
        "part": lambda: mslt.load("x.mslt", 1),
        "data": lambda: mslt.read_table([1, 2]),
    }.items():
        with pytest.raises(mslt.MsltError, match=f"The argument {name} takes"):
            call()


@every_method("sparse")
def test_sparse_takes_both_vocabularies(run, command):
    longer = "--max-duration 5 --first-spell new" * (command is commands.SPELLS)
    nearest, by_duration, by_age = (
        run(command, f"{longer} --sparse nearest{more}") for more in ("", "-duration", "-age")
    )
    assert nearest.frame.equals(by_duration.frame)
    assert by_age.status == 0


@every_method("first_spell")
def test_first_spell_takes_both_vocabularies(run, command):
    durations = {
        "panel": "--formula 'age + sex + duration' --max-duration 2",
        "spells": "--width 2 --max-duration 2 --sparse nearest",
        "spells-formula": "--formula 'age + sex + duration' --max-duration 2",
    }[command.key]

    def result(rule):
        return run(
            command, f"{durations} --radix healthy --draws 0 {rule and '--first-spell ' + rule}"
        ).frame.to_csv()

    zero, drop, longest = map(result, ("zero", "drop", "longest"))
    assert (result("new"), result("unknown")) == (zero, drop)
    assert len({zero, drop, longest}) == 3
    assert result("") == {"panel": drop, "spells": zero}[command.name]


def test_a_first_spell_that_counts_as_the_longest_is_one_given_as_that_long():
    spells = pd.read_csv("spells.csv")
    settings = {"ages": "70:90", "width": 2, "max_duration": 4, "sparse": "nearest"}
    given = spells.assign(duration=(4.0 * ~spells["id"].duplicated()).replace(0, float("nan")))
    pd.testing.assert_frame_equal(
        mslt.from_spells(spells, first_spell="longest", **settings).details["events"],
        mslt.from_spells(given, **settings).details["events"],
    )


@pytest.mark.parametrize("entry", app.listed().values(), ids=lambda entry: entry.name)
def test_the_help_lists_every_flag(cli, entry):
    run = cli(entry.name, "--help")
    assert run.status == 0
    listed = set(re.findall(r"(?m)^\W+(--[a-z-]+)", run.out))
    assert {option.flag for option in entry.flags if option.is_shown} <= listed
    assert ("--what-if-ages" in run.out) == (entry.name not in ("compare", "inspect"))


def test_a_flag_may_hold_its_value_and_a_misspelt_one_gets_a_hint(cli):
    usual = cli("rates", "rates.csv", "--by", "sex", "--open-age", "90")
    assert usual.status == 0
    assert cli("rates", "--by=sex", "--open_age=90", "rates.csv") == usual
    assert cli("rates", "rates.csv", "--open-agge", "90").refused("--open-age")
