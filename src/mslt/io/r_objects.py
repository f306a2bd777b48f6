"""R's serialised objects, parsed by rdata within the limits. Nothing in them is evaluated."""

import re
import struct
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectType
from rdata.parser._parser import BYTECODE_SPECIAL_SET, parse_r_object_info
from rdata.parser._xdr import ParserXDR

from mslt import limits
from mslt.io import files

_HEAD = struct.Struct(">ii")
# The type, and the flags that say that more follows the text.
_SHAPE_BITS = 0x7FF
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
# Types that rdata does not parse, and that hold no table.
_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 248, 250, 252


class _Parser(ParserXDR):
    """Counts what a file asks for before it is built: a few bytes can stand for gigabytes."""

    def __init__(self, name: str, content: bytes, packed: int) -> None:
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
        self.name, self.size, self.items, self.numbers = name, packed, 0, 0
        self.texts: dict[bytes, RObject] = {}

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> RObject:
        self._count(1)
        lists = [] if reference_list is None else reference_list, bytecode_rep_list
        if info_int is None or RObjectType(info_int) not in BYTECODE_SPECIAL_SET:
            kind = self._next_type()
            if kind == RObjectType.LIST.value:
                return self._pair_list(lists)
            if kind in (_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND):
                return self._passed_over(kind, lists)
        return super().parse_R_object(*lists, info_int)

    def _next_type(self) -> int:
        flags = self.parse_int()
        self.file.seek(-4, 1)
        return flags & 0xFF

    def _pair_list(self, lists: tuple[Any, Any]) -> RObject:
        """Parse in a loop: rdata recurses for each item, and a workspace can have thousands."""
        nodes: list[RObject] = []
        while self._next_type() == RObjectType.LIST.value:
            flags = self.parse_int()
            attributes = self.parse_R_object(*lists) if flags & _HAS_ATTRIBUTES else None
            tag = self.parse_R_object(*lists) if flags & _HAS_TAG else None
            value = self.parse_R_object(*lists)
            nodes.append(RObject(parse_r_object_info(flags), value, attributes, tag))
        rest = self.parse_R_object(*lists)
        for node in reversed(nodes):
            node.value, rest = (node.value, rest), node
        return rest

    def _passed_over(self, kind: int, lists: tuple[Any, Any]) -> RObject:
        flags, node = self.parse_int(), RObject(parse_r_object_info(_RAW), b"", None)
        if kind == _RAW:
            node.value = self.parse_string(self.parse_int())
        elif kind == _PACKAGE:
            self.parse_int()
            self._parse_vector_value(*lists)
        if kind in (_PACKAGE, _WEAK_REFERENCE):
            lists[0].append(node)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(*lists)
        return node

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
    parser = _Parser(file.name, file.content[start.end() :], file.packed)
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
