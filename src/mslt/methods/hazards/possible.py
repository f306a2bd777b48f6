"""Refusing records that the model cannot have given."""

import numpy as np

from mslt.arrays import Bools, Floats
from mslt.core.compiling import UNKNOWN_END
from mslt.errors import MsltError
from mslt.methods.hazards.intervals import VisitIntervals
from mslt.methods.hazards.pieces import Pieces
from mslt.phrases import count, listing
from mslt.rate_models.terms import move_names
from mslt.stats.paths import Transitions
from mslt.stats.recording import Recording


def check_possible(
    chain: Transitions, recording: Recording, intervals: VisitIntervals, pieces: Pieces
) -> None:
    """Refuse a record that no run of allowed moves can lead to from the records before it."""
    legs, states, names = intervals.legs, intervals.histories.states, intervals.codes.names
    steps = np.bincount(legs.path[pieces.interval_of])
    available = np.where(chain.embedded, steps, 1e9)
    behind = recording.factors(np.zeros(recording.size))[0] > 0
    starts = behind[pieces.paths.start]
    for path in np.flatnonzero(~starts.any(axis=1)):
        raise MsltError(
            f"{intervals.histories.where(intervals.first_visits[path])}: the first state is "
            f"{names[intervals.start[path]]}, which --first-state makes impossible. Give that "
            "state a share, or leave the flag out."
        )

    needed = _moves_needed(chain, intervals, starts, behind, available)
    impossible = np.flatnonzero(needed > available)
    if not len(impossible):
        return
    leg = int(impossible[0])
    change = f"{legs.where(leg)}: {names[legs.start[leg]]} to {names[legs.end[leg]]}"
    others = f" ({count(len(impossible), 'pair')} of visits in all)" if len(impossible) > 1 else ""
    if np.isinf(needed[leg]):
        earlier = (
            "" if legs.codes.is_certain[legs.first_visits[leg]] else ", after the earlier rows,"
        )
        more = " or a pair to --misclassify" * recording.misclassifies
        raise MsltError(
            f"{change} is impossible{earlier} with the moves "
            f"{listing(move_names(chain, states), 40)}{others}. Add a move to --moves{more}, or "
            "correct the rows."
        )
    raise MsltError(
        f"{change} takes {needed[leg]:.0f} moves, but the gap holds only "
        f"{count(int(available[leg]), 'step')}{others}. Lower --embedded, or add to --moves."
    )


def _moves_needed(
    chain: Transitions, intervals: VisitIntervals, starts: Bools, behind: Bools, available: Floats
) -> Floats:
    """Return the fewest moves in each leg, following the states that a path can truly be in.

    `starts` (R, S) are those at its start, and `behind` (records, S) those that can give a record.
    """
    legs, codes, living = intervals.legs, intervals.codes, chain.living
    fewest = np.where(np.eye(codes.members.shape[1]) > 0, 0.0, np.inf)
    fewest[chain.origin, chain.target] = 1.0
    for via in range(living):
        fewest = np.minimum(fewest, fewest[:, via, None] + fewest[via])

    ends, last = codes.members[legs.end], legs.last_visits
    is_unknown = legs.end == UNKNOWN_END
    ends[:, :living] = behind[codes.records(last)]
    ends[is_unknown] = np.arange(len(fewest)) < living
    needed, possible = np.zeros(len(last)), starts
    goes_on = ~intervals.closes[legs.closes]
    current = np.flatnonzero(intervals.opens[legs.opens])
    while len(current):
        moves = np.full((len(current), len(fewest)), np.inf)
        for state in range(living):
            moves = np.minimum(
                moves, np.where(possible[:, state, None] & ends[current], fewest[state], np.inf)
            )
        needed[current] = moves.min(axis=1)
        possible = moves[:, :living] <= available[current, None]
        kept = goes_on[current] & possible.any(axis=1)
        current, possible = current[kept] + 1, possible[kept]
    return needed
