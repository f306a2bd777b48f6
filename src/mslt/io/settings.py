"""What the user says about how to read one file."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mslt import options
from mslt.errors import MsltError
from mslt.io.dates import ORDERS
from mslt.phrases import choose

SPACES = " "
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
    flag that scales the columns being read, where that has another prefix.
    """

    prefix: str = "--"
    sheet: str | None = None
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    per_flag: str | None = None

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
    return Settings(
        prefix,
        None if sheet is None else str(sheet),
        None if header is None else options.whole(f"{prefix}header", header, least=1),
        separator,
        decimal,
        encoding,
        None if order is None else choose(f"{prefix}date-order", order, ORDERS),
    )
