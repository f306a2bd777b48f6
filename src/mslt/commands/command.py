"""What the register holds of each method."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from mslt import flags, spelling
from mslt.arguments import (
    DATA,
    Arguments,
    Option,
    Result,
    takes,
)


@dataclass(frozen=True)
class Command:
    """A method, as a command and as a function.

    Attributes
    ----------
    function
        Its module in `mslt.methods` and its name, which is public.
    file
        The function's first argument, and the command's only one that is no flag.
    options
        The function's other arguments, but for `level` and `client`.
    tables
        Where the function fits a model: the arguments that its `life_table` takes.
    settings
        Options of the measures that only this method has.
    example
        Arguments that run in the folder of `mslt example --copy`.
    chosen_by
        Where it shares its name with an earlier method: the options, any of which selects it.
    """

    name: str
    function: tuple[str, str]
    summary: str
    file: Option
    options: tuple[Option, ...]
    example: str
    tables: tuple[Option, ...] = ()
    settings: tuple[Option, ...] = ()
    chosen_by: tuple[str, ...] = ()

    @property
    def key(self) -> str:
        """The name, made unique."""
        return "-".join([self.name, *self.chosen_by[:1]])

    def __post_init__(self) -> None:
        spelling.FUNCTIONS[self.name] = self.function[1]

    @property
    def flags(self) -> tuple[Option, ...]:
        """All that the command line takes. Where two share a name, the first counts."""
        own = (*self.options, *self.tables, *self.settings)
        return each_once(*own, *flags.NOT_READ, *flags.DELIVERY)

    def load(self) -> Any:
        return getattr(import_module(f"mslt.methods.{self.function[0]}"), self.function[1])


def each_once(*every: Option) -> tuple[Option, ...]:
    """Keep the first option of each name."""
    first = {option.name: option for option in reversed(every)}
    return tuple(first[name] for name in dict.fromkeys(option.name for option in every))


def main_file(help: str) -> Option:
    return Option("data", DATA, help)


def entry_of(
    command: Command,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Mark a method's public function, whose arguments are the command's options."""
    return takes(command.file, *command.options, flags.LEVEL, flags.CLIENT)
