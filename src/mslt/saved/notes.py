"""Notes and traits in a file. Where a file has only their words, those are read here, once."""

from collections.abc import Mapping, Sequence
from typing import Any

from mslt.notes import WARNING, Note, Severity
from mslt.results.data import FORMAL_RATES
from mslt.saved.archive import require

# How the first files of format 1 began the notes that the program acts on. These never change.
_CODES_BY_OPENING = {
    "What if, ": "scenario",
    "This method's rates can be negative, so": "restated",
    "Kept from the chains:": "posterior-draws",
}
_TRAITS_BY_COMMAND = {
    "cross-section": (FORMAL_RATES,),
    "hazards": ("between-visits",),
    "ddmslt": ("durations",),
}


def notes_record(notes: Sequence[Note]) -> dict[str, Any]:
    return {"notes": notes, "note_kinds": [[note.code, note.severity] for note in notes]}


def read_notes(record: Mapping[str, Any]) -> tuple[Note, ...]:
    """Undo `notes_record`."""
    given = texts(record["notes"])
    kinds = record.get("note_kinds") or map(_kind_from_words, given)
    return tuple(
        Note(str(code), text.removeprefix(WARNING), "warning")
        if severity == "warning"
        else Note(str(code), text)
        for text, (code, severity) in zip(given, kinds, strict=True)
    )


def read_traits(record: Mapping[str, Any]) -> tuple[str, ...]:
    if "traits" in record:
        return texts(record["traits"])
    command, *words = record["method"].replace(",", " ").split() or [""]
    return command, *_TRAITS_BY_COMMAND.get(command, ()), *words


def _kind_from_words(text: str) -> tuple[str, Severity]:
    codes = (code for opening, code in _CODES_BY_OPENING.items() if text.startswith(opening))
    code = next(codes, "saved")
    if code == "scenario" and not text.endswith(". Nothing else changes."):
        code = "saved"
    return code, "warning" if text.startswith(WARNING) else "note"


def texts(values: Any) -> tuple[str, ...]:
    require(isinstance(values, list) and all(isinstance(v, str) for v in values), "text expected")
    return tuple(values)
