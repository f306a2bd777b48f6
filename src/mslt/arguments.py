"""What an option is, and the checks that its declaration gives to Python and the command line."""

import inspect
import os
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import wraps
from numbers import Integral, Number
from typing import Any, ParamSpec, TypeVar, get_args

from mslt import spelling
from mslt.errors import MsltError, WrongType
from mslt.notes import Note, warn
from mslt.phrases import choose, nearest

Given = Mapping[str, Any]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Form:
    """The Python values that an option takes, in `words` and as a test, and its flag's type."""

    words: str
    accepts: Callable[[Any], bool]
    flag_type: Any = str
    choices: tuple[str, ...] = ()

    @property
    def repeatable(self) -> "Form":
        return replace(self, flag_type=list[str])


def _is_list(value: Any, of: Any = object) -> bool:
    if isinstance(value, bytes) or not isinstance(value, Iterable):
        return False
    # An iterator is not looked into, which would use it up.
    is_held = isinstance(value, list | tuple | set | range) or getattr(value, "ndim", 0) > 0
    return not is_held or all(isinstance(item, of) for item in value)


def _is_number(value: Any) -> bool:
    return isinstance(value, Number | str) or getattr(value, "ndim", None) == 0


def _is_pairs(value: Any) -> bool:
    return hasattr(value, "items") or _is_list(value, str)


def _is_data(value: Any) -> bool:
    is_frame = any(hasattr(value, name) for name in ("read", "columns", "to_pandas"))
    return is_frame or isinstance(value, str | os.PathLike | Mapping)


TEXT = Form("text", lambda value: isinstance(value, str))
COLUMN = replace(TEXT, words="the name of a column")
PATH = Form("a path", lambda value: isinstance(value, str | os.PathLike))
DATA = Form("a path, an open file or a frame", _is_data)
NUMBER = Form("a number", _is_number, float)
WHOLE = Form("a whole number", _is_number, int)
NAME_OR_NUMBER = Form("a name or a number", _is_number)
SWITCH = Form(
    "True or False", lambda v: isinstance(v, Integral) or str(v) in ("True", "False"), bool
)
NAMES = Form('text such as "a,b", or a list', lambda v: _is_number(v) or _is_list(v))
NUMBERS = replace(NAMES, words='a number, text such as "50,65", or a list')
RANGE = replace(NAMES, words='text such as "50:99", or a pair')
PAIRS = Form('text such as "a=1,b=2", a list of such texts, or a dict', _is_pairs)
MOVES = Form(
    'text such as "a:b,b:c", or a list of pairs', lambda v: _is_list(v, str | tuple | list)
)
PROFILES = Form(
    'text such as "sex=f", a dict, a list of either, or a frame',
    lambda v: _is_list(v, str | Mapping | None),
)
NUMBER_OR_DATA = Form("a number, a path or a frame", lambda v: _is_number(v) or _is_data(v))
DATA_OR_NAMES = Form("names of columns, a path or a frame", lambda v: _is_data(v) or _is_list(v))


def one_of(literal: Any) -> Form:
    """Return the form of a `Literal`."""
    words = ", ".join(f'"{choice}"' for choice in get_args(literal))
    return Form(f"one of {words}", TEXT.accepts, literal, get_args(literal))


@dataclass(frozen=True)
class Option:
    """An argument of a public function, and the flag of the same name.

    Attributes
    ----------
    needs, excludes
        It is refused without one of the options that it needs, and beside any that it excludes.
        `remedy` follows the first of those refusals.
    idle
        Given all the options, says why this one does nothing, if so. That is a warning.
    leaves
        The code of the note that it leaves where it acts. Without one there is a warning; or a
        plain note if it `is_fallback`, a rule for cases that the data need not have. One that
        `acts_in_tables` is judged by a model's tables, not by the fit.
    section
        Its heading in the help, if it is not among the command's own.
    """

    name: str
    form: Form
    help: str
    needs: tuple[str, ...] = ()
    remedy: str = "Add it, or leave this out."
    excludes: tuple[str, ...] = ()
    idle: Callable[[Given], str | None] | None = None
    leaves: str = ""
    is_fallback: bool = False
    acts_in_tables: bool = False
    section: str = ""
    flag_name: str = ""
    is_required: bool = False
    is_shown: bool = True

    def __post_init__(self) -> None:
        argument = spelling.Argument(self.name, self.form.flag_type is bool)
        spelling.ARGUMENTS.setdefault(self.flag, argument).choices.update(self.form.choices)

    @property
    def flag(self) -> str:
        return flag_of(self.flag_name or self.name)

    def but(self, help: str | None = None, **changes: Any) -> "Option":
        """Return the option as one command has it."""
        return replace(self, help=help or self.help, **changes)


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def section(title: str, *members: Option) -> tuple[Option, ...]:
    return tuple(option.but(section=option.section or title) for option in members)


def only_given(values: Given) -> dict[str, Any]:
    return {name: v for name, v in values.items() if v is not None and v is not False}


def does_nothing(flag: str, reason: str) -> Note:
    return warn("idle-option", f"{flag} does nothing here: {reason}.")


def refuse_others(given: Iterable[str], allowed: Iterable[str], what: str) -> None:
    """Refuse the options that `what` would ignore."""
    for name in sorted(set(given) - set(allowed)):
        raise MsltError(f"{flag_of(name)} does not apply to {what}. Leave it out.")


def check(declared: Iterable[Option], given: Given) -> list[Note]:
    """Hold the options that were given to their declarations, and warn of any that do nothing."""
    known, notes = {option.name: option for option in declared}, []
    for option in (known[name] for name in given if name in known):
        value, form = given[option.name], option.form
        if not form.accepts(value):
            shown = repr(value) if len(repr(value)) <= 40 else f"a {type(value).__name__}"
            raise WrongType(f"The argument {option.name} takes {form.words}, but got {shown}.")
        if form.choices and value != "":
            choose(option.flag, value, form.choices)
        needs = [name for name in option.needs if name in known]
        if needs and not any(name in given and not _is_zero(given[name]) for name in needs):
            wanted = " or ".join(map(flag_of, needs))
            raise MsltError(f"{option.flag} needs {wanted}. {option.remedy}")
        for other in (name for name in option.excludes if name in given):
            raise MsltError(f"{option.flag} and {flag_of(other)} cannot go together. Choose one.")
        if option.idle and (reason := option.idle(given)):
            notes.append(does_nothing(option.flag, reason))
    return notes


def unused(declared: Iterable[Option], given: Given, notes: Iterable[Note]) -> list[Note]:
    """Say which options found nothing to act on."""
    codes = {"", *(note.code for note in notes)}
    return [
        Note("unused-option", f"{option.flag} changed nothing: the data have no such case.")
        if option.is_fallback
        else does_nothing(option.flag, "there is nothing for it to apply to")
        for option in declared
        if option.name in given and option.leaves not in codes
    ]


def takes(
    *declared: Option,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Check a public function's arguments, and describe them in its docstring."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        signature = inspect.signature(function)
        defaults = {name: each.default for name, each in signature.parameters.items()}
        positions = [n for n, p in signature.parameters.items() if p.kind < p.VAR_POSITIONAL]
        own = {option.flag: option.name for option in declared}

        @wraps(function)
        def checked(*ordered: Arguments.args, **named: Arguments.kwargs) -> Result:
            _refuse_unknown(function.__name__, signature, own.values(), named)
            given = {
                name: value
                for name, value in (dict(zip(positions, ordered, strict=False)) | named).items()
                if not _is_default(value, defaults.get(name), name in positions)
            }
            with spelling.as_arguments(own):
                notes = check(declared, given)
                result: Any = function(*ordered, **named)
            return (
                result._noted(notes, declared, given) if hasattr(type(result), "_noted") else result
            )

        checked.__doc__ = _documented(function, signature, declared)
        checked.declared = declared  # type: ignore[attr-defined]
        return checked

    return decorate


def _refuse_unknown(
    function: str, signature: inspect.Signature, declared: Iterable[str], given: Iterable[str]
) -> None:
    """Refuse a keyword that is no argument. Other options go on, to be refused with a reason."""
    parameters = signature.parameters.values()
    known = [each.name for each in parameters if each.kind != each.VAR_KEYWORD]
    is_open = len(known) < len(parameters)
    for name in given:
        if name not in known and not (is_open and flag_of(name) in spelling.ARGUMENTS):
            hint = nearest(name, [*known, *(declared if is_open else ())])
            raise WrongType(f"{function}() got an unexpected keyword argument {name!r}.{hint}")


def _is_zero(value: Any) -> bool:
    return isinstance(value, int | float) and value == 0


def _is_default(value: Any, default: Any, is_positional: bool) -> bool:
    if value is None or value is False:
        return not (is_positional and default is inspect.Parameter.empty)
    return isinstance(value, str | float | int) and value == default


def _documented(function: Any, signature: inspect.Signature, declared: Iterable[Option]) -> str:
    known, lines = {option.name: option for option in declared}, []
    named = [name for name in signature.parameters if name in known]
    for option in (known[name] for name in (named if len(named) > 1 else known)):
        text = re.sub(r"--([a-z-]+)", lambda flag: f"`{flag[1].replace('-', '_')}`", option.help)
        lines += [
            f"{option.name} : {option.form.words}",
            *textwrap.wrap(text, 92, initial_indent="    ", subsequent_indent="    "),
        ]
    summary, mark, returns = (inspect.getdoc(function) or "").partition("\n\nReturns\n")
    return "\n".join([summary, "", "Parameters", "----------", *lines]) + mark + returns
