"""`--timing`: when in its interval a move happens."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mslt import options
from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.inputs.states import States
from mslt.notes import Note
from mslt.phrases import fold, listing, number

TimingOption = str | float | Mapping[Any, Any] | Iterable[Any] | None
NAMED = {"start": 0.0, "mid": 0.5, "end": 1.0}


@dataclass(frozen=True)
class Timing:
    """The fraction (S, S + K) of an interval that passes before each move; NaN if not given."""

    fractions: Floats
    wording: tuple[str, ...]

    def years(self, widths: Floats, from_file: Floats | None = None) -> Floats:
        """Return the years (..., A, S, S + K) before each move: as given, in the file, or mid."""
        n = widths[:, None, None]
        fallback = n / 2 if from_file is None else np.where(np.isnan(from_file), n / 2, from_file)
        return np.where(np.isnan(self.fractions), fallback, self.fractions * n)

    def note(self, has_column: bool = False, has_ax: bool = False) -> Note:
        parts = list(self.wording)
        if np.isnan(self.fractions).any():
            rest = "time_in_origin (mid where it is blank)" if has_column else "mid"
            rest += ", but for the life table's deaths, which follow its ax" * has_ax
            parts.append(f"otherwise {rest}" if parts else rest)
        elif has_column:
            parts.append("the time_in_origin column is not used")
        return Note("timing", f"Timing of moves within an interval: {listing(parts, 20)}.")


def read_timing(timing: TimingOption, states: States) -> Timing:
    """Read "mid", 0.25, "end,working:retired=0.25" or {("working", "retired"): 0.25}."""
    fractions = np.full((len(states.living), len(states.names)), np.nan)
    general, by_move = _split(timing)
    wording = []
    for move, value in by_move:
        origin, destination = states.move("--timing", move)
        fractions[origin, destination] = _fraction(value)
        wording.append(f"{states.names[origin]} to {states.names[destination]} at {number(value)}")
    if len(general) > 1:
        raise MsltError(f"--timing is given as both {listing(general)}. Choose one.")
    for value in general:
        fractions[np.isnan(fractions)] = _fraction(value)
        wording.append(f"otherwise {number(value)}" if wording else number(value))
    return Timing(fractions, tuple(wording))


def _split(timing: TimingOption) -> tuple[list[Any], list[tuple[Any, Any]]]:
    if timing is None:
        return [], []
    if isinstance(timing, Mapping):
        return [], list(timing.items())
    items = [timing] if isinstance(timing, str) or not isinstance(timing, Iterable) else timing
    parts = [part for item in items for part in options.names(str(item))]
    by_move = options.assignments("--timing", [part for part in parts if "=" in part])
    return [part for part in parts if "=" not in part], list(by_move.items())


def _fraction(value: Any) -> float:
    try:
        fraction = NAMED[fold(value)] if fold(value) in NAMED else float(value)
    except (TypeError, ValueError):
        fraction = np.nan
    if not 0 <= fraction <= 1:
        raise MsltError(f"--timing cannot be {value!r}. Use start, mid, end or a fraction, 0 to 1.")
    return fraction
