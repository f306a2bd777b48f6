"""XML, read with no entity ever expanded and nothing ever fetched."""

from collections.abc import Callable, Iterable
from xml.parsers import expat

from mslt.errors import MsltError


def parse_xml(
    name: str,
    chunks: Iterable[bytes],
    start: Callable[[str, dict[str, str]], object],
    end: Callable[[str], object] | None = None,
    text: Callable[[str], object] | None = None,
) -> None:
    """Call back at each tag, named without its prefix, and with each piece of text."""

    def refuse(*_: object) -> None:
        raise MsltError(
            f"{name} has a DOCTYPE, which could define entities and is not read. Remove it."
        )

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler = lambda tag, attributes: start(tag.rpartition(":")[2], attributes)
    parser.EndElementHandler = end and (lambda tag: end(tag.rpartition(":")[2]))
    parser.CharacterDataHandler = text
    for chunk in chunks:
        parser.Parse(chunk)
    parser.Parse(b"", True)
