"""R's serialised objects, parsed by rdata within the limits. Nothing in them is evaluated."""

import re
import struct
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectType
from rdata.parser._xdr import ParserXDR

from mslt import limits
from mslt.io import files

_HEAD = struct.Struct(">ii")
# The type, and the flags that say that more follows the text.
_SHAPE_BITS = 0x7FF


class _Parser(ParserXDR):
    """Counts what a file asks for before it is built: a few bytes can stand for gigabytes."""

    def __init__(self, name: str, content: bytes) -> None:
        compact = {
            b"compact_intseq": self._sequence,
            b"compact_realseq": self._sequence,
            # Numbers that R has yet to spell stay numbers.
            b"deferred_string": lambda state: (replace(state.value[0].info), state.value[0].value),
        }
        super().__init__(
            memoryview(content),
            expand_altrep=True,
            altrep_constructor_dict={**DEFAULT_ALTREP_MAP, **compact},
        )
        self.name, self.size, self.items, self.numbers = name, len(content), 0, 0
        self.texts: dict[bytes, RObject] = {}

    def parse_R_object(self, *arguments: Any, **named: Any) -> RObject:
        self._count(1)
        return super().parse_R_object(*arguments, **named)

    def _count(self, items: int) -> None:
        self.items += items
        limits.check("items", self.items, self.name)

    def _sequence(self, state: RObject) -> tuple[Any, Any]:
        length, first, step = state.value
        self.numbers += max(int(length), 0)
        files.check_unpacked(self.name, self.size, 8 * self.numbers)
        return replace(state.info), first + step * np.arange(int(length))

    def _parse_bytecode(self, references: Any, repeated: Any = None) -> Any:
        if repeated is None:
            self._count(max(self.parse_int(), 0))
            self.file.seek(-4, 1)
        return super()._parse_bytecode(references, repeated)

    def _parse_vector_value(self, *lists: Any) -> list[RObject]:
        """Parse each distinct text once, which is what makes a large panel quick to read."""
        found, file, length = [], self.file, self.parse_int()
        limits.check("cells", length, self.name)
        for _ in range(length):
            place, head = file.tell(), file.read(_HEAD.size)
            flags, size = _HEAD.unpack(head.ljust(_HEAD.size))
            is_text = flags & _SHAPE_BITS == RObjectType.CHAR.value
            key = head + file.read(max(size, 0)) if is_text else b""
            if (item := self.texts.get(key)) is None:
                file.seek(place)
                item = self.parse_R_object(*lists)
                if is_text:
                    self.texts[key] = item
            found.append(item)
        return found


def parse(file: files.File) -> tuple[list[tuple[str, RObject]], str | None]:
    """Return a file's objects with their names, and the encoding that it declares."""
    start = re.match(rb"(RDX\d\n)?X\n", file.content)
    assert start
    parser = _Parser(file.name, file.content[start.end() :])
    with warnings.catch_warnings(action="ignore"):
        data = parser.parse_all()
    parser.check_complete()
    return list(pairs(data.object)) if start[1] else [("", data.object)], data.extra.encoding


def pairs(node: RObject | None) -> Iterator[tuple[str, RObject]]:
    """Yield the names and values of a pair list, such as an object's attributes."""
    while node is not None and node.info.type is RObjectType.LIST:
        if node.tag is not None:
            symbol = node.tag.referenced_object or node.tag
            yield symbol.value.value.decode(errors="backslashreplace"), node.value[0]
        node = node.value[1]
