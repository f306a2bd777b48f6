"""The sampling error of multinomial logits: influence by unit, and refitted replicates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from mslt.arrays import Bools, Floats, Ints
from mslt.core import parallel
from mslt.errors import MsltError
from mslt.stats.multinomial import Logit, falling, maximise, prepare, rough_maximum
from mslt.stats.resampling import Resampling, Totals, tally

# The counts that one batch of replicates may hold at once.
BATCH_COUNTS = 400_000
# A last step that moves the log odds this little, on average, leaves the information as it was.
NEGLIGIBLE_STEP = 2e-7


@dataclass(frozen=True)
class Observations:
    """Weighted observations (entries,): who was seen in which cell with which outcome."""

    unit: Ints
    cell: Ints
    outcome: Ints
    weight: Floats

    def counts(self, outcomes: int, cells: int) -> Floats:
        """Return (J, cells)."""
        flat = np.bincount(self.outcome * cells + self.cell, self.weight, outcomes * cells)
        return flat.reshape(outcomes, cells).astype(float)


@dataclass(frozen=True)
class LogitMaximum:
    """One logit at its maximum.

    Attributes
    ----------
    counts, vanishing : (J, cells)
        `vanishing` marks the probabilities whose estimate is 0 in the limit.
    parameters, last_step : (Q,)
    information : (Q, Q)
    """

    logit: Logit
    entries: Observations
    counts: Floats
    parameters: Floats
    last_step: Floats
    information: Floats
    vanishing: Bools
    log_likelihood: float

    @cached_property
    def inverse(self) -> Floats:
        """The covariance if observations were independent and unweighted."""
        return np.linalg.pinv(self.information, hermitian=True, rcond=1e-16)

    @cached_property
    def probabilities(self) -> Floats:
        return self.logit.probabilities(self.parameters[None])[0]

    @property
    def prior(self) -> Floats:
        """What the penalty, read as a prior, adds to the sandwich covariance."""
        return (self.inverse * self.logit.precision) @ self.inverse

    def influence(self, units: int) -> Floats:
        """Return how far each unit moves the parameters, (units, Q)."""
        entries, logit = self.entries, self.logit
        order = np.argsort(entries.unit, kind="stable")
        cell, outcome, weight = entries.cell[order], entries.outcome[order], entries.weight[order]
        ends = np.append(0, np.cumsum(np.bincount(entries.unit, minlength=units)))
        rows = np.ascontiguousarray(logit.columns.T)
        by_cell = sparse.csr_array((weight, cell, ends), shape=(units, len(rows)))
        scores = np.empty((units, logit.outcomes - 1, len(logit.columns)))
        vague = np.flatnonzero(outcome == logit.outcomes)
        shares = logit.among_survivors(self.probabilities) if len(vague) else self.probabilities
        for other in range(1, logit.outcomes):
            seen = (outcome == other) * 1.0
            seen[vague] = shares[other].take(cell[vague])
            by_cell.data = weight * (seen - self.probabilities[other].take(cell))
            scores[:, other - 1] = by_cell @ rows
        return scores.reshape(units, -1)[:, logit.free] @ self.inverse


def fit(
    design: Floats,
    entries: Observations,
    outcomes: int,
    allowed: Bools | None = None,
    penalty: float = 0.0,
    living: Bools | None = None,
) -> LogitMaximum:
    """Fit a design (cells, P). Every cell and every outcome must have some weight.

    Where `living` marks some outcomes, an entry's outcome may be `outcomes`: any one of those.
    """
    counts = entries.counts(outcomes + (living is not None), len(design))
    logit, start = prepare(design, counts, allowed, penalty, living)
    found = maximise(logit, counts[None], rough_maximum(logit, counts, start))
    if not found.converged[0]:
        raise MsltError("The fit does not converge. Simplify --formula, or add a --penalty.")
    vanishing = falling(logit, found.parameters, found.last_step, counts[None])[0]
    parameters, value, information = found.parameters[0], found.value, found.information
    gain = found.last_step[0] @ information[0] @ found.last_step[0]
    if gain > NEGLIGIBLE_STEP**2 * counts.sum(axis=1).min():
        value, _, information = logit.derivatives(found.parameters, counts[None])
    likelihood = float(value[0] + parameters**2 @ logit.precision / 2)
    return LogitMaximum(
        logit,
        entries,
        counts,
        parameters,
        found.last_step[0],
        information[0],
        vanishing,
        likelihood,
    )


def refit(
    fits: Sequence[LogitMaximum], resampling: Resampling, jobs: int | None
) -> tuple[Floats, Bools]:
    """Refit logits in every replicate.

    Returns the changes (draws, all Q) in their parameters, NaN where a replicate fails, and marks
    for the replicates in which some probability vanishes.
    """
    problems = [
        _Problem(
            each.logit,
            tally(
                each.entries.outcome * each.counts.shape[1] + each.entries.cell,
                each.entries.unit,
                each.entries.weight,
                each.counts.size,
                resampling.units,
            ),
            each.parameters,
            each.information,
        )
        for each in fits
    ]
    changes, marks = resampling.replicate(partial(_refit_batch, problems), jobs, "Bootstrap")
    return changes, marks


@dataclass(frozen=True)
class _Problem:
    logit: Logit
    counts_by_unit: Totals
    parameters: Floats
    information: Floats


def _refit_batch(problems: Sequence[_Problem], factors: Floats) -> tuple[Floats, Bools]:
    changes = [np.empty((len(factors), len(each.parameters))) for each in problems]
    separation = np.zeros(len(factors), dtype=bool)
    for each, change in zip(problems, changes, strict=True):
        size = max(each.counts_by_unit.shape[0], len(each.parameters) ** 2)
        for some in parallel.spans(len(factors), BATCH_COUNTS // size + 1):
            counts = np.ascontiguousarray((each.counts_by_unit @ factors[some].T).T)
            counts = counts.reshape(len(counts), -1, each.logit.columns.shape[1])
            found = maximise(each.logit, counts, each.parameters, each.information)
            moved = found.parameters - each.parameters
            change[some] = np.where(found.converged[:, None], moved, np.nan)
            vanishing = falling(each.logit, found.parameters, found.last_step, counts)
            separation[some] |= vanishing.any(axis=(1, 2))
    return np.hstack(changes), separation
