"""Notes as they are shown: those that repeat by group folded into one, and warnings last."""

import re
import sys
from collections.abc import Iterable, Sequence

import pandas as pd

from mslt.notes import Note
from mslt.phrases import printable

# A folded note names groups until it is about this long.
LONGEST_FOLD = 240
_NUMBER = r"(?<![\w.])-?\d+(?:[.,]\d+)*(?:e[+-]\d+)?"


def arranged(notes: Iterable[Note]) -> list[Note]:
    """Return each note once, with the warnings last."""
    return sorted(dict.fromkeys(notes), key=lambda note: note.is_warning)


def folded(notes: Iterable[Note], groups: pd.DataFrame | None = None) -> list[Note]:
    """Arrange notes, and join those of one kind that differ only in their group and its numbers."""
    labels = set() if groups is None else set(map(str, groups.to_numpy().ravel()))
    odd = sorted((text for text in labels if re.search(r"[\s,;()]", text)), key=len, reverse=True)
    pair = r"[\w.]+=(?:" + "|".join([*map(re.escape, odd), r"[^\s,;()]*[^\s,;().:]"]) + ")"
    group = rf"(?<![\w.]){pair}(?:, {pair})*"
    variable = re.compile(rf"(\({group}\)|{group}|{_NUMBER})")
    kinds: dict[object, list[tuple[Note, list[str]]]] = {}
    for note in arranged(notes):
        pieces = variable.split(note.text)
        names_a_group = any("=" in piece for piece in pieces[1::2])
        kind = (note.code, note.severity, *pieces[::2]) if names_a_group else note
        kinds.setdefault(kind, []).append((note, pieces))
    return [
        Note(note.code, _join([pieces for _, pieces in alike]), note.severity)
        if alike[1:]
        else note
        for alike in kinds.values()
        for note, _ in alike[:1]
    ]


def _join(texts: Sequence[list[str]]) -> str:
    """Write what texts share once, round the parts in which they differ."""
    differing = [place for place, own in enumerate(zip(*texts, strict=True)) if len(set(own)) > 1]
    first, last = differing[0], differing[-1] + 1
    parts: list[str] = []
    for pieces in texts:
        if parts and sum(map(len, parts)) > LONGEST_FOLD:
            parts.append(
                f"and {len(texts) - len(parts):,} more (a report or workbook has them all)"
            )
            break
        parts.append("".join(pieces[first:last]))
    return "".join([*texts[0][:first], "; ".join(parts), *texts[0][last:]])


def render(notes: Iterable[Note], groups: pd.DataFrame | None = None) -> str:
    """Return notes as a list, and under it the warnings."""
    return "".join(_blocks(notes, groups))


def show(notes: Iterable[Note], groups: pd.DataFrame | None = None) -> None:
    """Print notes on standard error. On a terminal the warnings are in colour."""
    plain, warnings = _blocks(notes, groups)
    sys.stderr.write(plain)
    if warnings and sys.stderr.isatty():
        from rich.console import Console

        Console(file=sys.stderr).out(warnings, style="bold red", highlight=False, end="")
    else:
        sys.stderr.write(warnings)


def _blocks(notes: Iterable[Note], groups: pd.DataFrame | None) -> tuple[str, str]:
    shown = folded(notes, groups)
    plain, warnings = (
        "".join(f"- {printable(note)}\n" for note in shown if note.is_warning is kind)
        for kind in (False, True)
    )
    return plain and f"Notes:\n{plain}", warnings and "\n" * bool(plain) + f"Warnings:\n{warnings}"
