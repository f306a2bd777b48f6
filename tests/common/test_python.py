"""What a Python user meets: methods to complete, exported classes, and errors in Python's words."""

import inspect
import re
import typing

import pandas as pd
import pytest

import mslt
from mslt import MsltError, datasets, spelling
from mslt.commands import METHODS
from mslt.results import measures

from support import frame


def every_measure():
    measures.find("reward")
    return sorted(measures._registered)


def method_of(name):
    own = {"table": "to_frame", "projection": "project"}
    return getattr(mslt.LifeTable, own.get(name, name.replace("-", "_")))


@pytest.fixture(scope="module")
def table():
    return mslt.from_rates(datasets.load("rates"), by="sex")


@pytest.mark.parametrize("name", every_measure())
def test_each_measure_has_a_typed_method_with_a_docstring(name):
    """A new measure, or a new option of one, needs its line in mslt/measure_methods.py."""
    method = inspect.unwrap(method_of(name))
    parameters, hints = inspect.signature(method).parameters, typing.get_type_hints(method)
    assert method.__doc__.startswith("Return ")
    assert hints["return"] is pd.DataFrame
    assert parameters.keys() - {"self"} <= hints.keys()
    own = list(inspect.signature(measures.find(name).function).parameters)[2:]
    renamed = {"project": "population"}
    assert {"at", *(renamed.get(option, option) for option in own)} <= parameters.keys()

    class Listener:
        def measure(self, *ordered, **named):
            return ordered, named

    given = {option: object() for option in (*own, "until", "level")}
    ordered, named = method(Listener(), at=80, **{renamed.get(n, n): v for n, v in given.items()})
    assert ordered == (name, 80)
    assert {option: named[option] for option in given} == given


def test_a_measures_method_gives_its_frame(table):
    found = table.last_exit(80, exit_to="dead", until=95)
    pd.testing.assert_frame_equal(found, table.measure("last-exit", 80, exit_to="dead", until=95))
    pd.testing.assert_frame_equal(table.share(), table.measure("share"))


def test_the_class_of_each_fitted_model_is_exported():
    exported = [getattr(mslt, name) for name in mslt.__all__]
    for command in METHODS.values():
        made = typing.get_type_hints(inspect.unwrap(command.load()))["return"]
        assert all(each in exported for each in typing.get_args(made) or [made])
    assert issubclass(mslt.PanelModel, mslt.Model)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("Add --close open, or --draws 1000.", 'Add close="open", or draws=1000.'),
        ("Use --method linear instead.", 'Use method="linear" instead.'),
        ("--until needs --by-birth (see --at).", "`until` needs by_birth=True (see `at`)."),
        ("Name it with --column age=NAME.", 'Name it with column="age=NAME".'),
        ("Add --by sex, or use --by alone.", 'Add by="sex", or use `by` alone.'),
        ("Give --mortality FILE or --missing=-9.", "Give mortality=FILE or missing=-9."),
        ('As in --only "a=b c".', 'As in only="a=b c".'),
        ("--measure risk needs --profile.", 'measure="risk" needs `profiles`.'),
        ("Use --plot groups, or mslt rates.", 'Use plot("groups"), or mslt.from_rates().'),
        ("Write it with --out a.mslt.", 'Write it with save("a.mslt").'),
        ("'--until' and --mine in a--by.csv", "'--until' and --mine in a--by.csv"),
    ],
)
def test_flags_are_written_as_arguments(written, meant):
    assert spelling.in_python(written, {}) == meant


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda t: t.risk(untill=80), "argument 'untill'. Did you mean 'until'?"),
        (lambda t: t.what_if(move="a:b=1"), "what_if() got an unexpected keyword argument 'move'"),
        (
            lambda t: t.measure("expectency"),
            "`measure` cannot be 'expectency'. Did you mean 'expec",
        ),
        (lambda t: t.plot("trends"), "`kind` cannot be 'trends'. Did you mean 'trend'?"),
        (lambda t: t.contrast("sex=femal", "sex=male"), "Did you mean 'female'?"),
        (lambda t: t.contrast("female", "sex=male"), "first='female' is not understood"),
        (lambda t: t.what_if("helthy:dead=2"), "`moves` names 'helthy'"),
        (lambda t: t.risk(discount=0.03), '`discount` does not apply to measure="risk"'),
        (lambda t: mslt.from_rates("rates.csv", radx="a"), "Did you mean 'radix'?"),
        (lambda t: mslt.from_rates("rates.csv", by="sexe"), "Did you mean 'sex'?"),
        (lambda t: mslt.from_rates("rates.csv", formula="age"), "'formula'"),
        (lambda t: mslt.from_rates("probabilities.csv"), "mslt.from_probabilities()"),
    ],
)
def test_errors_name_arguments_and_suggest_the_nearest(table, ask, words):
    with pytest.raises(MsltError, match=re.escape(words)) as caught:
        ask(table)
    assert "--" not in str(caught.value)


def test_an_unknown_keyword_is_still_a_type_error(table):
    with pytest.raises(TypeError):
        table.expectancy(agee=80)


def test_the_command_line_keeps_its_flags(cli):
    run = cli("rates", "rates.csv", "--by", "sex", "--measure", "risks")
    assert run.refused("--measure cannot be 'risks'. Did you mean 'risk'?")


def test_a_table_that_cannot_be_computed_prints_the_reason_first():
    rates = frame("age,from,to,rate\n0,a,dead,0.1\n5,a,dead,\n10,a,dead,0.1")
    first = repr(mslt.from_rates(rates)).partition("\n")[0]
    assert first.startswith("This life table cannot be computed.")
    assert 'blank="zero"' in first
