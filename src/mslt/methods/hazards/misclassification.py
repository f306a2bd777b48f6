"""The fitted probabilities of misclassification and of first states, and when to doubt them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats
from mslt.inputs.starting_mix import describe_mix
from mslt.inputs.survey import Survey
from mslt.methods.hazards.first_states import FirstTerms
from mslt.methods.hazards.intervals import VisitIntervals
from mslt.notes import Note, warn
from mslt.phrases import listing
from mslt.rate_models.boundary import CONCERNED, NO_MOVES
from mslt.rate_models.fitting import Further, RateFit
from mslt.results.coefficients import Coefficients, with_probability_limits
from mslt.results.inference import FIRST_STATE, MISCLASSIFICATION
from mslt.stats.ascent import Optimum
from mslt.stats.recording import Recording

USUAL_LOG_ODDS = -2.5
# A rate is confounded if estimating the probabilities multiplies its variance by more than this.
MOST_INFLATION = 10.0
REMEDY = (
    "Fix the probabilities from a study of reliability, as in --misclassify TRUE:RECORDED=0.05, or "
    "leave out of --moves what cannot truly happen."
)
PRIOR = (
    f" So are the log odds of misclassification, about {USUAL_LOG_ODDS:g}, and those of first "
    "states, about the recorded ones."
)


@dataclass(frozen=True)
class FittedRecording:
    """A recording with its `log_odds` (H,), and the part (H, W) of the open directions in them."""

    recording: Recording
    log_odds: Floats
    weak: Floats

    def limits(self, records: int) -> tuple[Bools, Bools]:
        """Mark the probabilities (S + 1, S) that run to 0 or 1, and those that are left open."""
        recording, probabilities = self.recording, self.recording.probabilities(self.log_odds)
        slopes = np.einsum("hij,hw->ijw", recording.slopes(self.log_odds), self.weak)
        nearest = np.minimum(probabilities, 1 - probabilities)
        concerned = np.linalg.norm(slopes, axis=-1) > CONCERNED * nearest
        at_limit = concerned & (nearest * records < NO_MOVES)
        return at_limit, concerned & ~at_limit

    def frames(
        self, intervals: VisitIntervals, coefficients: Coefficients, survey: Survey
    ) -> dict[str, pd.DataFrame]:
        """Return the probabilities, with their errors. The log odds are the last `coefficients`."""
        if not (self.recording.misclassifies or intervals.is_drawn.any()):
            return {}
        recording, names = self.recording, np.array(intervals.histories.states.living)
        probabilities, freedom = recording.probabilities(self.log_odds), survey.freedom
        own = slice(len(coefficients.covariance) - recording.size, None)
        if coefficients.draws is None:
            slopes, covariance = recording.slopes(self.log_odds), coefficients.covariance[own, own]
            se = np.sqrt(np.maximum(np.einsum("hij,hk,kij->ij", slopes, covariance, slopes), 0.0))
        else:
            # One replicate in which a probability runs to zero would swamp the log odds' variance.
            drawn = recording.probabilities(coefficients.draws[:, own])
            se = drawn.std(axis=0, ddof=1)
            probabilities = drawn.mean(axis=0) if survey.interval == "bayes" else probabilities
        at_limit, is_open = self.limits(len(intervals.visit))
        is_reference = recording.reference[:, None] == np.arange(len(names))
        estimated = recording.free | (is_reference & recording.free.any(axis=1, keepdims=True))
        probabilities = np.where(at_limit, probabilities.round(), probabilities)
        true, other = np.nonzero(np.ones(se.shape, dtype=bool))
        frame = pd.DataFrame(
            {
                "state": np.append(names[true[: -len(names)]], names),
                "recorded": names[other],
                "probability": np.where(is_open, np.nan, probabilities).ravel(),
                "se": np.where(estimated & ~at_limit & ~is_open, se, np.nan).ravel(),
            }
        )
        frame = frame.assign(df=freedom) if np.isfinite(freedom) else frame
        frame, found = with_probability_limits(frame), {}
        if recording.misclassifies:
            possible = (estimated | is_reference | (recording.fixed > 0)).ravel() & (
                true < len(names)
            )
            found["misclassification"] = frame[possible].reset_index(drop=True)
        if intervals.is_drawn.any():
            found["first-state"] = (
                frame[-len(names) :].drop(columns="recorded").reset_index(drop=True)
            )
        return found

    def true_mix(self, recorded: Floats, log_odds: Floats) -> Floats | None:
        """Turn the shares (G, D, up to 2 K) of records into those (G, D, S) of true states, with D
        sets of `log_odds`. None if the records leave them open."""
        recording = self.recording
        shares = recording.true_shares(recorded, log_odds)
        # Another start, and other values of whatever the fit left open, must lead to the same.
        moved = self.log_odds + self.weak @ (1 / np.sqrt(np.arange(self.weak.shape[1]) + 2))
        again = recording.true_shares(
            recorded[:, :1], moved[None], np.arange(recording.living) + 1.0
        )
        return shares if np.abs(again - shares[:, :1]).max() < 1e-3 else None

    def record(self) -> dict[str, Any]:
        return self.recording.record() | {"log_odds": self.log_odds, "weak": self.weak}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "FittedRecording":
        return cls(Recording.from_record(record), record["log_odds"], record["weak"])


def further(recording: Recording, first: FirstTerms, intervals: VisitIntervals) -> Further:
    """Label each log odds by the state that it is against, the state that it is of, and a term."""
    labels = [
        (recording.reference[i], j, MISCLASSIFICATION if i < recording.living else FIRST_STATE)
        for i, j in np.argwhere(recording.free)
    ]
    count, states = len(labels), np.flatnonzero(recording.free[-1])
    against = recording.reference[-1]
    labels += [(against, j, f"{FIRST_STATE}: {name}") for j in states for name in first.names]
    scaling = np.eye(len(labels))
    scaling[count:, count:] = np.kron(np.eye(len(states)), first.scaling)
    return Further(
        labels,
        _first_guess(recording, intervals).tolist() + [0.0] * (len(labels) - count),
        f" {REMEDY}" * bool(recording.free[:-1].any()),
        PRIOR * bool(labels),
        scaling,
    )


def _first_guess(recording: Recording, intervals: VisitIntervals) -> Floats:
    """Return log odds to start from: a little misclassification, and first states as recorded."""
    members = recording.members[intervals.start[intervals.is_drawn], : recording.living]
    counts = 0.5 + (members / members.sum(axis=1, keepdims=True)).sum(axis=0)
    guess = np.full(recording.free.shape, USUAL_LOG_ODDS)
    guess[-1] = np.log(counts / counts[recording.reference[-1]])
    return guess[recording.free]


def cautions(
    fitted: FittedRecording,
    rates: RateFit,
    mean_rows: Floats,
    moves: Sequence[str],
    intervals: VisitIntervals,
) -> list[Note]:
    """Describe the fitted probabilities, and warn where they cannot be told from real moves.

    `mean_rows` (P, M) turn the rates' parameters into each move's mean log rate.
    """
    recording, living = fitted.recording, intervals.histories.states.living
    probabilities, notes = recording.probabilities(fitted.log_odds), []
    at_limit, is_open = fitted.limits(len(intervals.visit))
    if intervals.is_drawn.any():
        how = "estimated" if recording.free[-1].any() else "fixed"
        mix = "" if is_open[-1].any() else f": {describe_mix(living, probabilities[-1].round(6))}"
        text = (
            f"At the mean of its terms, the first true state is {how}{mix}."
            if recording.first_terms
            else f"The true state at a first visit has one distribution for everyone, {how}{mix}."
        )
        notes.append(Note("first-state", text))
    if not recording.misclassifies:
        return notes

    def pairs(marked: Bools) -> str:
        return listing((f"{living[i]}:{living[j]}" for i, j in np.argwhere(marked[:-1])), 40)

    allowed = pairs(recording.free | (recording.fixed > 0))
    notes.append(
        Note(
            "misclassification",
            f"States may be misclassified (true:recorded {allowed}), independently at each visit "
            "and alike for everyone. Rates and tables are for true states; --measure "
            "misclassification gives the probabilities.",
        )
    )
    if (vanishing := at_limit & recording.free & (probabilities < 0.5))[:-1].any():
        notes.append(
            warn(
                "no-misclassification",
                f"The probability of misclassifying {pairs(vanishing)} runs to zero, and other "
                "errors take that as known. Either it does not happen, or the data cannot tell it "
                "from real moves. Leave it out of --misclassify, or fix its probability.",
            )
        )
    # Those who are in a state should be the likeliest to be recorded in it.
    misleads = (probabilities >= np.diag(probabilities)) & (recording.free | (recording.fixed > 0))
    is_fixed = ~recording.free.any(axis=1, keepdims=True)
    if (given := misleads & is_fixed)[:-1].any():
        notes.append(
            warn(
                "misleading-records",
                f"--misclassify {pairs(given)} makes that record as likely for those in the wrong "
                "state as for those in the right one. Give the probability of the error, not a "
                "sensitivity or a specificity.",
            )
        )
    confounded = _confounded(fitted, rates.whole, mean_rows) | _displaced(
        recording, rates, intervals
    )
    if confounded.any() or (is_open & recording.free | misleads & ~is_fixed)[:-1].any():
        which = f" ({listing(compress(moves, confounded))})" * bool(confounded.any())
        notes.append(
            warn(
                "confounded-misclassification",
                f"The data can hardly tell misclassification from real moves{which}, so the "
                f"estimates rest on the form of the model, and intervals may be wrong. {REMEDY}",
            )
        )
    return notes


def _displaced(recording: Recording, rates: RateFit, intervals: VisitIntervals) -> Bools:
    """Mark the moves that run to zero in favour of errors, where nobody is seen often enough to
    show a third record that would tell them apart."""
    dynamics, histories = rates.dynamics, intervals.histories
    is_living = (intervals.codes.code >= 0) & ~histories.dies
    confused = np.zeros((len(histories.states.names),) * 2, dtype=bool)
    confused[: recording.living, : recording.living] = recording.free[:-1] | recording.free[:-1].T
    is_short = np.bincount(histories.person[is_living]).max() < 3
    chain = dynamics.chain
    return dynamics.boundary.vanishes & confused[chain.origin, chain.target] & is_short


def _confounded(fitted: FittedRecording, optimum: Optimum, mean_rows: Floats) -> Bools:
    """Mark the moves whose rates would be known far better if the misclassification were."""
    rates = slice(len(mean_rows))
    errors = slice(rates.stop, rates.stop + int(fitted.recording.free[:-1].sum()))
    # A direction that the data leave open has a variance without bound.
    covariance = optimum.covariance + 1e4 * optimum.weak @ optimum.weak.T
    variance = np.diag(mean_rows.T @ covariance[rates, rates] @ mean_rows)
    across = covariance[errors, rates] @ mean_rows
    explained = (across * np.linalg.solve(covariance[errors, errors], across)).sum(axis=0)
    return variance > MOST_INFLATION * (variance - explained)
