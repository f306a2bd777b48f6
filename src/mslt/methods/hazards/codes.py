"""What the state column says of the true state: sets of states, and records that may be wrong."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from mslt import options
from mslt.arrays import Bools, Ints
from mslt.errors import MsltError
from mslt.inputs.histories import Histories
from mslt.inputs.records import BLANK_STATES, NO, read_indicator
from mslt.inputs.states import States
from mslt.phrases import count, fold, listing, number, position
from mslt.stats.recording import Recording, record_numbers

Misreadings: TypeAlias = str | Iterable[str | tuple[str, str]] | Mapping[Any, float | None] | None
ESTIMATED = "estimated"


@dataclass(frozen=True)
class RecordingOptions:
    """What the user says of how states are recorded. `sets` has the states of each code."""

    misclassify: Misreadings
    first_state: options.Assignments
    first_formula: str | None
    true_when: str | None
    sets: Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class Codes:
    """What each visit records, among K codes: the T states, and then the sets.

    Attributes
    ----------
    members : (K, T)
    code : (visits,)
        Negative where the state is not known.
    may_be_wrong : (visits,)
    """

    names: Sequence[str]
    members: Bools
    code: Ints
    may_be_wrong: Bools

    @property
    def is_certain(self) -> Bools:
        """Mark the visits that show the true state."""
        return (self.code >= 0) & (self.code < self.members.shape[1]) & ~self.may_be_wrong

    def records(self, visits: Ints, is_first: Bools | bool = False) -> Ints:
        """Number the records of some visits as `Recording` does."""
        return record_numbers(
            self.code[visits], len(self.names), self.may_be_wrong[visits], is_first
        )


def read_sets(given: options.Assignments) -> dict[str, list[str]]:
    """Read `--state-set CODE=STATE+STATE`. A state's own name may end in a plus sign."""
    sets: dict[str, list[str]] = {}
    for code, states in options.assignments("--state-set", given).items():
        parts = re.split(r"\+(?=\s*[^+\s])", states) if isinstance(states, str) else states
        members = options.names(parts)
        if len(set(map(fold, members))) < 2:
            raise MsltError(f"--state-set {number(code)} needs two states or more, as in 12=1+2.")
        sets[number(code)] = members
    for code, members in sets.items():
        for name in (name for name in members if fold(name) in map(fold, sets)):
            raise MsltError(
                f"--state-set {code} holds {name}, which is itself the code of a set. List states "
                "only, and give each set a code that is no state."
            )
    return sets


def read_codes(histories: Histories, column: str, given: RecordingOptions) -> Codes:
    """Find the sets, for each of which one of its states has stood in, and what may be wrong."""
    sheet, states = histories.sheet, histories.states
    size, living, code = len(states.names), len(states.living), histories.state.copy()
    members = np.eye(size + len(given.sets), size, dtype=bool)
    for place, (name, own) in enumerate(given.sets.items(), size):
        members[place, [position(f"--state-set {name}", each, states.names) for each in own]] = True
        is_death = members[place, living:].any()
        if is_death and members[place, :living].any():
            raise MsltError(
                f"--state-set {name} mixes living and absorbing states. If such a row does not "
                f"show whether the person is alive, use --missing={name} instead."
            )
        labels = sheet.labels(column, BLANK_STATES)
        has_code = np.array([*(fold(each) == fold(name) for each in labels.names), False])
        # A record that was added, for a death or for the end of follow-up, shares another's row.
        marked = has_code[labels.codes[histories.rows]] & (code >= 0) & (histories.dies == is_death)
        code[marked] = place
        if marked.any():
            rows = count(int(marked.sum()), "row")
            sheet.note("state-sets", f"State {name} is read as one of {listing(own)}, in {rows}.")
        else:
            sheet.warn(
                "idle-option", f"--state-set {name} does nothing here: no row has that state."
            )

    may_be_wrong = (code >= 0) & ~histories.dies & (given.misclassify is not None)
    if given.true_when:
        sheet.require(given.true_when, advice="Check --true-when.")
        problem = (
            "is not understood. Write 1 where the state is certain, and otherwise 0 or nothing."
        )
        marked = read_indicator(sheet, given.true_when, problem, (*NO, ""))
        is_true = may_be_wrong & marked[histories.rows]
        may_be_wrong &= ~is_true
        if not may_be_wrong.any():
            raise MsltError(
                f"--true-when {given.true_when} marks every row as certain, so none can be "
                "misclassified. Leave out both it and --misclassify."
            )
        if is_true.any():
            text = (
                f"The state is certain in {count(int(is_true.sum()), 'row')}, by {given.true_when}."
            )
            sheet.note("true-when", text)
    return Codes((*states.names, *given.sets), members, code, may_be_wrong)


def read_recording(
    codes: Codes, states: States, given: RecordingOptions, firsts: Ints
) -> Recording:
    """Say which probabilities are fixed and which are free.

    `firsts` are the records whose true states are drawn from the distribution of first states.
    """
    recording = replace(
        Recording.exact(len(states.living), len(states.names)), members=codes.members
    )
    fixed, free, reference = recording.fixed, recording.free, recording.reference
    for (true, recorded), probability in _misreadings(given.misclassify, states).items():
        free[true, recorded], fixed[true, recorded] = probability is None, probability or 0.0
    for state in np.flatnonzero(fixed.sum(axis=1) > 1 - 1e-9):
        raise MsltError(
            f"--misclassify leaves {states.living[state]} no chance of being recorded correctly. "
            "Give probabilities that sum to less than 1."
        )
    if not _is_estimated(given.first_state, states):
        fixed[-1] = _first_shares(given.first_state, states)
        reference[-1] = fixed[-1].argmax()
        fixed[-1, reference[-1]] = 0.0
    elif len(firsts):
        # A state that could have given none of the first records has no share to estimate.
        possible = recording.given_state(np.zeros(int(free.sum())))[np.unique(firsts)]
        free[-1] = possible.any(axis=0)
        reference[-1] = codes.members[firsts % len(codes.names)].any(axis=0).argmax()
        free[-1, reference[-1]] = False
    return Recording(codes.members, fixed, free, reference)


def _misreadings(given: Misreadings, states: States) -> dict[tuple[int, int], float | None]:
    """Read `--misclassify TRUE:RECORDED[=PROBABILITY]`. None stands for one to estimate."""
    flag, found = "--misclassify", dict[tuple[int, int], float | None]()
    if given is None:
        return found
    for pair, value in given.items() if hasattr(given, "items") else _typed(given):
        is_pair = isinstance(pair, str) or (isinstance(pair, tuple | list) and len(pair) == 2)
        if not is_pair or (isinstance(pair, str) and ":" not in pair):
            raise MsltError(f"{flag} {pair!r} is not understood. Write TRUE:RECORDED, as in 1:2.")
        true, recorded = States(states.names, ()).move(flag, pair)
        text = f"{flag} {states.names[true]}:{states.names[recorded]}"
        if max(true, recorded) >= len(states.living):
            raise MsltError(
                f"{text} has an absorbing state, which is taken as certain. Leave it out."
            )
        if true == recorded:
            raise MsltError(
                f"{text} is the correct record, which takes what is left. Leave it out."
            )
        if (true, recorded) in found:
            raise MsltError(f"{text} is given twice. Give it once.")
        found[true, recorded] = share = None if value is None else options.finite(text, value)
        if share is not None and not 0 <= share < 1:
            raise MsltError(f"{text} needs a probability from 0 to under 1, but got {value!r}.")
    if not found:
        raise MsltError(f"{flag} names no states. Write TRUE:RECORDED, as in 1:2,2:1.")
    return found


def _typed(given: Iterable[Any]) -> Iterable[tuple[Any, Any]]:
    for item in options.names(given) if isinstance(given, str) else given:
        pair, sign, value = item.rpartition("=") if isinstance(item, str) else (item, "", "")
        yield (pair.strip(), value) if sign else (item, None)


def _is_estimated(given: options.Assignments, states: States) -> bool:
    is_word = isinstance(given, str) and fold(given) not in map(fold, states.living)
    return given is None or (is_word and fold(given) == ESTIMATED)


def _first_shares(given: options.Assignments, states: States) -> list[float]:
    flag, shares = "--first-state", [0.0] * len(states.living)
    is_one_state = isinstance(given, str) and "=" not in given
    for name, share in ({given: 1} if is_one_state else options.assignments(flag, given)).items():
        shares[position(flag, name, states.living)] += options.finite(flag, share)
    if min(shares) < 0 or abs(sum(shares) - 1) > 0.011:
        raise MsltError(
            f"{flag} needs shares that are not negative and sum to 1, as in 1=0.9,2=0.1, but got "
            f"{listing(shares)}."
        )
    return [share / sum(shares) for share in shares]
