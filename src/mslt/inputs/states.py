"""Which states there are, which absorb, and who starts in which."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mslt import limits, options
from mslt.arrays import Bools, Ints
from mslt.errors import MsltError
from mslt.io.columns import Labels
from mslt.io.levels import in_order
from mslt.io.sheet import Sheet
from mslt.notes import Note
from mslt.phrases import fold, listing, position

ALL = "all"
TOTAL = "total"
DEAD = "dead"
DEATH = ("d", "death", "deceased", "died")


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

    def ends(self, flag: str, move: Any) -> tuple[str, str]:
        """Read "from:to" or (from, to) as the states' own names. Either may be `ALL`."""
        wider = States((ALL, *self.living), self.absorbing)
        is_pair = isinstance(move, tuple) and len(move) == 2
        origin, destination = wider.move(flag, move if is_pair else str(move))
        return wider.names[origin], wider.names[destination]

    def moves(self, flag: str, move: Any) -> Bools:
        """Mark (S, S + K) the moves that `ends` reads. Staying is no part of `ALL`."""
        origin, destination = self.ends(flag, move)
        marked = np.outer(
            [origin in (ALL, name) for name in self.living],
            [destination in (ALL, name) for name in self.names],
        )
        return marked & ~(np.eye(*marked.shape, dtype=bool) & (ALL in (origin, destination)))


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
    exits = np.bincount(origin[origin != destination], minlength=len(every.living))
    states = sheet.settle(_by_exits, exits, every.living, absorbing)
    return states, states.codes(origins), states.codes(destinations)


def _by_exits(
    sheet: Sheet, exits: Sequence[Ints], names: Sequence[str], absorbing: options.Names
) -> States:
    left = {names[code] for code in np.flatnonzero(np.sum(exits, axis=0)).tolist()}
    return classify(names, left, absorbing, sheet.notes)


def check_no_deaths(sheet: Sheet, states: States, left: Ints) -> None:
    """Refuse `--mortality` for data with deaths of their own. People leave the states `left`."""
    # A state that people leave may be called D for disabled.
    ends = [states.names[code] for code in np.setdiff1d(np.arange(len(states.names)), left)]
    if DEAD in map(fold, states.names) or not set(DEATH).isdisjoint(map(fold, ends)):
        raise MsltError(
            "The data have deaths of their own, which would count twice. Leave out --mortality; "
            f"or, if none of {listing(ends or states.names)} is death, use another name."
        )
    if states.absorbing:
        sheet.warn(
            "double-mortality",
            f"Outside mortality is added to the moves to {listing(states.absorbing)}. If those "
            "are deaths they count twice: leave out --mortality.",
        )
