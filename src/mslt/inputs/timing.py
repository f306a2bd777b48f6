"""`--timing`: when in its interval a move happens."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from mslt import options
from mslt.arrays import Bools, Floats
from mslt.errors import MsltError
from mslt.inputs.states import ALL, States
from mslt.notes import Note, warn
from mslt.phrases import fold, listing, number

TimingOption = str | float | Mapping[Any, Any] | Iterable[Any] | None
NAMED = {"start": 0.0, "mid": 0.5, "end": 1.0}
MOST_VERSIONS = 100
OVER_AX = (
    "--timing overrides the life table's ax, so its life expectancy is not kept. To keep it, time "
    "only the moves between living states, as in a:b=end."
)


@dataclass(frozen=True)
class Timing:
    """The fraction (S, S + K) of an interval that passes before each move; NaN if not given.

    Where several timings are compared, `versions` has each in full, by name, and the rest is what
    they share.
    """

    fractions: Floats
    wording: tuple[str, ...]
    versions: Mapping[str, "Timing"] = field(default_factory=dict)

    def years(self, widths: Floats, from_file: Floats | None = None) -> Floats:
        """Return the years (..., A, S, S + K) before each move: as given, in the file, or mid."""
        n = widths[:, None, None]
        fallback = n / 2 if from_file is None else np.where(np.isnan(from_file), n / 2, from_file)
        return np.where(np.isnan(self.fractions), fallback, self.fractions * n)

    def dated(self, from_file: Floats | None = None) -> Bools:
        """Mark the times that the user gave. The default, and a life table's ax, are only means."""
        given = ~np.isnan(self.fractions)[None]
        return given if from_file is None else given | ~np.isnan(from_file)

    def notes(self, has_column: bool = False, has_ax: bool = False) -> list[Note]:
        """Describe each timing. `has_ax` says that a life table times the last kind of death."""
        every = {f", for timing={name}": each for name, each in self.versions.items()} or {"": self}
        notes = [
            Note("timing", f"Timing of moves within an interval{which}: {words}.")
            for which, each in every.items()
            for words in [each._words(has_column, has_ax)]
        ]
        times_deaths = any(not np.isnan(each.fractions[:, -1]).all() for each in every.values())
        return [*notes, warn("timing-over-ax", OVER_AX)] if has_ax and times_deaths else notes

    def record(self) -> dict[str, Any]:
        versions = [{"name": name, **each.record()} for name, each in self.versions.items()]
        record = {"timing": self.fractions, "timing_wording": self.wording}
        return record | ({"timings": versions} if versions else {})

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Timing":
        versions = {each["name"]: cls.from_record(each) for each in record.get("timings", ())}
        return cls(record["timing"], tuple(record["timing_wording"]), versions)

    def _words(self, has_column: bool, has_ax: bool) -> str:
        parts = list(self.wording)
        if np.isnan(self.fractions).any():
            rest = "time_in_origin (mid where it is blank)" if has_column else "mid"
            rest += ", but for the life table's deaths, which follow its ax" * has_ax
            parts.append(f"otherwise {rest}" if parts else rest)
        elif has_column:
            parts.append("the time_in_origin column is not used")
        return listing(parts, 20)


class _Rule(NamedTuple):
    """A `value` for one move, or for any, in the timing called `name`, or in every one."""

    name: str | None
    move: tuple[str, str] | None
    value: Any


def read_timing(timing: TimingOption, states: States) -> Timing:
    """Read "mid", 0.25, "end,all:retired=0.25" or {("working", "retired"): 0.25}.

    Several values for the same moves, as in "mid,end", or named timings, as in
    "usual=mid,early=all:retired=0.25", are versions to compare.
    """
    rules = list(dict.fromkeys(_rules(timing, states, None)))
    names = list(dict.fromkeys(rule.name for rule in rules if rule.name is not None))
    if len(names) == 1:
        raise MsltError(
            f"--timing {names[0]!r} is not a move. Write FROM:TO, or name a second timing to "
            "compare with it, as in usual=mid."
        )
    by_move: dict[Any, list[_Rule]] = {}
    for rule in rules:
        if rule.name is None:
            by_move.setdefault(rule.move, []).append(rule)
    shared = [own[0] for own in by_move.values() if len(own) == 1]
    choices = [[(number(r.value), [r]) for r in own] for own in by_move.values() if len(own) > 1]
    if names:
        choices.insert(0, [(name, [r for r in rules if r.name == name]) for name in names])
    if np.prod([len(each) for each in choices], dtype=float) > MOST_VERSIONS:
        raise MsltError(f"--timing makes more than {MOST_VERSIONS} timings. Give fewer values.")
    versions = {
        "/".join(label for label, _ in chosen): _timing(
            [*shared, *(rule for _, own in chosen for rule in own)], states
        )
        for chosen in (product(*choices) if choices else ())
    }
    return replace(_timing(shared, states), versions=versions)


def _rules(timing: TimingOption, states: States, name: str | None) -> Iterable[_Rule]:
    if isinstance(timing, Mapping):
        for key, value in timing.items():
            yield from _keyed(key, value, states, name)
    elif isinstance(timing, Iterable) and not isinstance(timing, str):
        for item in timing:
            yield from _rules(item, states, name)
    elif timing is not None:
        for part in options.names(str(timing)):
            key, sign, value = (each.strip() for each in part.partition("="))
            yield from _keyed(key, value, states, name) if sign else [_Rule(name, None, part)]


def _keyed(key: Any, value: Any, states: States, name: str | None) -> Iterable[_Rule]:
    """Read the value of a move, or else the timing that has this name."""
    is_state = fold(key) in {ALL, *map(fold, states.names)}
    if isinstance(key, tuple) or ":" in str(key) or is_state or name is not None:
        move = states.ends("--timing", key)
        return [_Rule(name, move, each) for each in options.names(value) or [""]]
    return list(_rules(value, states, str(key))) or [_Rule(str(key), None, None)]


def _timing(rules: list[_Rule], states: States) -> Timing:
    """Apply rules from the widest to the narrowest, and a named one after those that all share."""
    fractions = np.full((len(states.living), len(states.names)), np.nan)
    ranks, wording = np.full(fractions.shape, -1), list[str]()
    chosen: dict[Any, _Rule] = {}
    for rule in (rule for rule in rules if rule.value is not None):
        if (before := chosen.get(rule.move)) and before.name == rule.name:
            raise MsltError(
                f"--timing {rule.name} is given as both {before.value} and {rule.value}. Give "
                "each a name of its own."
            )
        chosen[rule.move] = rule
    for move, rule in sorted(chosen.items(), key=lambda item: -_narrowness(item[0])):
        marked = np.ones(ranks.shape, bool) if move is None else states.moves("--timing", move)
        fraction, rank = _fraction(rule.value), _narrowness(move)
        for origin, destination in np.argwhere(marked & (ranks == rank) & (fractions != fraction)):
            both = f"{states.names[origin]}:{states.names[destination]}"
            raise MsltError(
                f"--timing gives two times for the move {both}. Give it its own, as in "
                f"{both}={number(rule.value)}."
            )
        fractions[marked & (ranks < 0)], ranks[marked & (ranks < 0)] = fraction, rank
        which = "otherwise " * bool(wording) if move is None else f"{move[0]} to {move[1]} at "
        wording.append(f"{which}{number(rule.value)}")
    return Timing(fractions, tuple(wording))


def _narrowness(move: tuple[str, str] | None) -> int:
    return 0 if move is None else 3 - move.count(ALL)


def _fraction(value: Any) -> float:
    try:
        fraction = NAMED[fold(value)] if fold(value) in NAMED else float(value)
    except (TypeError, ValueError):
        fraction = np.nan
    if not 0 <= fraction <= 1:
        raise MsltError(f"--timing cannot be {value!r}. Use start, mid, end or a fraction, 0 to 1.")
    return fraction
