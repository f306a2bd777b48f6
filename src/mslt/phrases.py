"""Small helpers that word notes and errors alike everywhere."""

import re
import shlex
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

from mslt.errors import MsltError

Choice = TypeVar("Choice", bound=str)

INTERCEPT = "Intercept"


class Level(str):
    """A label that knows its `rank` in an ordered category, and the `codes` that it stands for."""

    rank: int | None
    codes: tuple[str, ...]

    def __new__(cls, text: str, rank: int | None = None, codes: tuple[str, ...] = ()) -> "Level":
        level = super().__new__(cls, text)
        level.rank, level.codes = rank, codes
        return level


def number(value: object) -> str:
    """Write a value as a person would: 65 for 65.0, and text unchanged."""
    if isinstance(value, Level):
        return value
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, and count those past `most`."""
    texts = [number(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def count(amount: int, singular: str, plural: str | None = None) -> str:
    """Write "1 row" or "2 rows"."""
    return f"{amount:,} {singular if amount == 1 else plural or singular + 's'}"


def pairs(values: Mapping[str, object]) -> str:
    """Write a group as it is typed in a flag: sex=f, year=2010."""
    return ", ".join(f"{name}={number(value)}" for name, value in values.items())


def command_line(words: Iterable[str]) -> str:
    """Join arguments, in double quotes where those will do, since every shell takes them."""

    def quoted(word: str) -> str:
        if re.fullmatch(r"[\w@+=:,./-]+", word):
            return word
        return shlex.quote(word) if re.search(r'["$`\\!]', word) else f'"{word}"'

    return " ".join(map(quoted, words))


def nearest(name: object, names: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" if one of `names` is spelt nearly like `name`."""
    from difflib import get_close_matches

    known = {fold(each): number(each) for each in names}
    # A year or a code that differs by one digit is another one, not a slip.
    is_word = not any(letter.isdigit() for letter in fold(name))
    found = get_close_matches(fold(name), known, 1, 0.7) if is_word else []
    return f" Did you mean {known[found[0]]!r}?" if found else ""


def choose(flag: str, value: str, choices: Sequence[Choice]) -> Choice:
    """Return the choice that `value` names, or refuse with the list."""
    for choice in choices:
        if choice == value:
            return choice
    hint = nearest(value, choices)
    raise MsltError(f"{flag} cannot be {value!r}.{hint} Choose from: {listing(choices, 60)}.")


def fold(label: object) -> str:
    """Reduce a label to what identifies it: letter case and stray spaces do not."""
    return " ".join(number(label).split()).casefold()


def position(what: str, name: object, names: Sequence[str]) -> int:
    """Find a name among `names`, in any letter case or by its code, or refuse with the list."""
    if name in names:
        return names.index(name)
    for index, known in enumerate(names):
        if fold(known) == fold(name):
            return index
    for index, known in enumerate(names):
        if isinstance(known, Level) and fold(name) in map(fold, known.codes):
            return index
    raise MsltError(
        f"{what} names {number(name)!r}, which is not one of: {listing(names, 20)}."
        + nearest(name, names)
    )


def printable(text: str) -> str:
    """Spell out control characters, so that a label is shown and never obeyed."""
    if text.isprintable():
        return text
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in ("Cc", "Cf", "Cs") else letter
        for letter in text
    )
