"""What the user says about how to read one file."""

import codecs
import os
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Number
from typing import Any

from mslt import flags, options
from mslt.errors import MsltError
from mslt.io.dates import ORDERS
from mslt.phrases import choose, listing

SPACES = " "
NO_HEADER = 0
_NAMED = {
    "comma": ",",
    "point": ".",
    "dot": ".",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "space": SPACES,
}


@dataclass(frozen=True)
class Settings:
    """The options that say how cells are laid out and spelled. None leaves it to the file.

    `prefix` begins the names of this file's flags: "--", or "--mortality-". `per_flag` is the
    flag that scales the columns being read, where that has another prefix. `header` is
    `NO_HEADER` for a file without column names. `ax` is the unit of a life table's ax, or a rule
    for it. A method sets two: `keeps_top` leaves the oldest ages unpooled and allows absent ages,
    for counts that will be pooled or fitted, and with `excuses` a life table marks the rows that
    have no usable mortality, instead of refusing them. `owner` is the flag, such as --rewards, of
    a file whose own flags can only follow its name.
    """

    prefix: str = "--"
    sheet: str | None = None
    header: int | None = None
    ignore: tuple[str, ...] = ()
    across: str | None = None
    values: str | None = None
    ax: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    per_flag: str | None = None
    keeps_top: bool = False
    excuses: bool = False
    owner: str | None = None

    def flag(self, name: str) -> str:
        return (name == "per" and self.per_flag) or self.prefix + name.replace("_", "-")

    def refuse_unused(self, file: str, kind: str, *names: str) -> None:
        """Refuse options that mean nothing for this kind of file."""
        for name in names:
            if getattr(self, name) is not None:
                raise MsltError(f"{file} is {kind}, so {self.flag(name)} does not apply. Drop it.")


def read_settings(given: Mapping[str, Any], prefix: str) -> Settings:
    sheet, header, separator, decimal, encoding, order = map(
        given.get, ("sheet", "header", "separator", "decimal", "encoding", "date_order")
    )
    if separator is not None:
        separator = _NAMED.get(separator, separator)
        if len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0':
            raise MsltError(f"{prefix}separator needs one character, or the word tab or space.")
    if decimal is not None:
        decimal = _NAMED.get(decimal, decimal)
        if decimal not in (".", ","):
            raise MsltError(f"{prefix}decimal cannot be {decimal!r}. Choose point or comma.")
    if encoding is not None:
        try:
            "a".encode(codecs.lookup(encoding).name)
        except (LookupError, ValueError):
            raise MsltError(
                f"{prefix}encoding {encoding!r} is not known. Try utf-8, cp1252, cp1250 or cp932."
            ) from None
    across, values = (given.get(name) for name in ("across", "values"))
    for name, text in (("across", across), ("values", values)):
        if text is not None and len(options.names(text)) != 1:
            raise MsltError(f"{prefix}{name} needs one name, as in --across year --values qx.")
    ignore = given.get("ignore")
    ignore = [] if ignore is None else [ignore] if isinstance(ignore, str | Number) else ignore
    return Settings(
        prefix,
        None if sheet is None else str(sheet),
        None if header is None else _header(f"{prefix}header", header),
        tuple(map(str, ignore)),
        across and across.strip(),
        values and values.strip(),
        given.get("ax"),
        separator,
        decimal,
        encoding,
        None if order is None else choose(f"{prefix}date-order", order, ORDERS),
        owner=given.get("owner"),
    )


def _header(flag: str, value: Any) -> int:
    if isinstance(value, str) and value.strip().lower() == "none":
        return NO_HEADER
    if isinstance(value, str) and not re.fullmatch("[0-9]{1,9}", value):
        raise MsltError(f"{flag} needs the number of a line, or none, but got {value!r}.")
    return options.whole(flag, int(value) if isinstance(value, str) else value, least=1)


def path_in(text: str) -> str:
    """Return the path in "pop.csv --sheet 2"."""
    is_plain = " --" not in text or os.path.exists(os.path.expanduser(text))
    return text if is_plain else text.partition(" --")[0].strip()


def with_own_flags(data: Any, given: Mapping[str, Any], prefix: str) -> tuple[Any, dict[str, Any]]:
    """Split "pop.csv --sheet 2" into a path and options, so that any file can be described."""
    if not isinstance(data, str) or path_in(data) == data:
        return data, dict(given)
    path, _, rest = data.partition(" --")
    known = {option.flag: option for option in flags.READING}
    try:
        words = shlex.split(f"--{rest}")
    except ValueError:
        raise MsltError(f"{data!r} has a quotation mark that is never closed. Add it.") from None
    own: dict[str, Any] = {}
    while words:
        flag, sign, value = words.pop(0).partition("=")
        if flag not in known or not (sign or words):
            raise MsltError(
                f"{flag!r} after {path} is not a reading flag with a value. Those are: "
                f"{listing(known, 20)}."
            )
        name, value = known[flag].name, value if sign else words.pop(0)
        is_repeatable = known[flag].form.flag_type == list[str]
        if given.get(name) is not None or (name in own and not is_repeatable):
            raise MsltError(
                f"{flag} is given twice for {path} (also as {prefix}{flag[2:]}). Drop one."
            )
        own[name] = [*own.get(name, []), value] if is_repeatable else value
    return path.strip(), {**given, **own}
