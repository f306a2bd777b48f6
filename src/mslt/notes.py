"""Notes: text to users, and a code and a severity to the program, which never reads the text."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Literal, Self

from mslt.errors import MsltError, MsltWarning

Severity = Literal["note", "warning"]
WARNING = "Warning: "


class Note(str):
    """An assumption made, or a row left out.

    Attributes
    ----------
    code
        The kind of note, such as "starting-mix".
    severity : {"note", "warning"}
        A warning's text begins with "Warning: ".
    """

    code: str
    severity: Severity

    def __new__(cls, code: str, text: str, severity: Severity = "note") -> Self:
        note = super().__new__(cls, WARNING + text if severity == "warning" else text)
        note.code, note.severity = code, severity
        return note

    def __reduce__(self) -> tuple[type, tuple[str, str, Severity]]:
        return Note, (self.code, self.text, self.severity)

    @property
    def is_warning(self) -> bool:
        return self.severity == "warning"

    @property
    def text(self) -> str:
        """The note without the word that marks a warning."""
        return self[len(WARNING) * self.is_warning :]


def warn(code: str, text: str) -> Note:
    """Raise a warning and return it as a note, so that both always agree."""
    warnings.warn(text, MsltWarning, stacklevel=2)
    return Note(code, text, "warning")


def distinct_notes(notes: Iterable[Note]) -> tuple[Note, ...]:
    return tuple(dict.fromkeys(notes))


def except_for(notes: Iterable[Note], *codes: str) -> list[Note]:
    return [note for note in notes if note.code not in codes]


@contextmanager
def blaming(notes: Iterable[Note], *codes: str) -> Iterator[None]:
    """Add to a refusal the warnings that are its likely cause, since it prints no notes."""
    try:
        yield
    except MsltError as error:
        if causes := [note for note in notes if note.code in codes]:
            raise MsltError(" ".join([str(error), *causes])) from None
        raise
