"""Which states there are, which absorb, and who starts in which."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from mslt import limits, options
from mslt.arrays import Ints
from mslt.errors import MsltError
from mslt.io.columns import Labels
from mslt.io.levels import in_order
from mslt.io.sheet import Sheet
from mslt.notes import Note
from mslt.phrases import fold, listing, position

ALL = "all"
TOTAL = "total"
DEAD = "dead"


@dataclass(frozen=True)
class States:
    """State names. Arrays index them in the order of `names`: living first."""

    living: tuple[str, ...]
    absorbing: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return self.living + self.absorbing

    def codes(self, labels: Labels) -> Ints:
        """Return each row's place in `names`; a blank stays -1."""
        places = {fold(name): place for place, name in enumerate(self.names)}
        return np.array([*(places[fold(name)] for name in labels.names), -1])[labels.codes]

    def move(self, flag: str, text: str | tuple[str, str]) -> tuple[int, int]:
        """Read "from:to" or (from, to). A state's own name may hold a colon."""
        if isinstance(text, str):
            cuts = [(text[:at], text[at + 1 :]) for at, sign in enumerate(text) if sign == ":"]
            if not cuts:
                raise MsltError(f"{flag} {text!r} is not a move. Write FROM:TO.")
            known = set(map(fold, self.names))
            text = max(cuts, key=lambda cut: sum(fold(part) in known for part in cut))
        return position(flag, text[0], self.living), position(flag, text[1], self.names)


def classify(
    names: Sequence[str], left: Collection[str], absorbing: options.Names, notes: list[Note]
) -> States:
    """Split `names` into living and absorbing, given those that someone is seen to leave."""
    limits.check("states", len(names))
    for name in names:
        if fold(name) in (ALL, TOTAL):
            raise MsltError(
                f"A state is named {name!r}, which results use for sums over states. "
                "Give it another name, or remove its rows if they are totals."
            )
    names = in_order(names)
    never_left = [name for name in names if name not in left]
    if absorbing is not None:
        given = [name for name in options.names(absorbing) if fold(name) != "none"]
        chosen = {names[position("--absorbing", name, names)] for name in given}
    else:
        chosen = {name for name in names if fold(name) == "dead"} | set(never_left)
        if len(chosen) > 1:
            raise MsltError(
                f"Nobody leaves the states {listing(sorted(chosen))}. If one is a typing slip, "
                "correct it. Otherwise name those that end a life table with --absorbing A,B."
            )
        notes.append(Note("absorbing", f"Absorbing state: {listing(chosen) or 'none'}."))
    states = States(
        tuple(name for name in names if name not in chosen),
        tuple(name for name in names if name in chosen),
    )
    if not states.living:
        raise MsltError("Every state is absorbing. Check the state columns and --absorbing.")
    if stuck := [name for name in never_left if name not in chosen]:
        notes.append(
            Note(
                "never-left",
                f"Nobody leaves {listing(stuck)}, and years there count as years lived.",
            )
        )
    return states


def read_moves(sheet: Sheet, absorbing: options.Names) -> tuple[States, Ints, Ints]:
    """Read `from` and `to`. Returns the states and both columns as codes; a blank `to` is -1."""
    origins, destinations = sheet.labels("from"), sheet.labels("to")
    sheet.refuse(origins.codes < 0, "from", "is no state. Fill it in, or remove the row.")
    spelling = {fold(name): name for name in origins.names}
    for name in destinations.names:
        if spelling.setdefault(fold(name), name) != name:
            sheet.note("spelling", f"{name!r} was read as the state {spelling[fold(name)]!r}.")
    every = States(tuple(spelling.values()), ())
    origin, destination = every.codes(origins), every.codes(destinations)
    left = {every.living[code] for code in np.unique(origin[origin != destination])}
    states = classify(every.living, left, absorbing, sheet.notes)
    return states, states.codes(origins), states.codes(destinations)
