"""The multinomial logit on counts, by Newton's method, for many sets of counts at once.

Cells run along the last axis. Outcome 0 is the reference. Parameters are those of the centred and
scaled columns, outcome after outcome, less any that the data cannot tell from the others.

Where a model has `living` outcomes, counts have one more row: those known only to be in one.
"""

from dataclasses import dataclass, replace

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.core.parallel import spans
from mslt.stats.newton import LEAST_GAIN, Solution, identified, independent, newton, triangle

# If the last Newton step still moves a log odds by this much, the maximum lies at infinity.
SEPARATION = 0.1
# Cells are taken in runs whose products stay in the processor's cache.
RUN_NUMBERS = 100_000
LEAST_SURVIVAL = 1e-300
# Columns as alike as the powers of a calendar year leave the information too few digits. They have
# an eigenvalue this far below the largest, and are made orthogonal.
ALIKE = 1e-9
MANY_CELLS, THINNING = 20_000, 11


@dataclass(frozen=True)
class Logit:
    """A model without its counts.

    Attributes
    ----------
    columns : (P, cells)
        The design, centred and scaled.
    unscale : (P, P)
        Turns an outcome's parameters into coefficients of the original columns.
    barred : (J, cells), optional
        -inf where an outcome cannot happen, else 0.
    free : (Q,)
        The places of the parameters among all (J - 1) * P.
    precision : (Q,)
        The penalty is half the sum of `precision` times the squared parameters.
    aliased : ((J - 1) * P,)
        A direction, among all parameters, in which the likelihood is flat; 0 if there is none.
    living : (J,), optional
    """

    columns: Floats
    unscale: Floats
    outcomes: int
    barred: Floats | None
    free: Ints
    precision: Floats
    aliased: Floats
    living: Bools | None = None

    @property
    def to_coefficients(self) -> Floats:
        """The map (J, P, Q) from parameters to coefficients; the reference's are 0."""
        size = len(self.unscale)
        every = np.kron(np.eye(self.outcomes)[:, 1:], self.unscale)
        return every[:, self.free].reshape(self.outcomes, size, len(self.free))

    def log_odds(self, parameters: Floats, cells: slice = slice(None)) -> Floats:
        """Return (R, J, cells) for parameters (R, Q)."""
        size, columns = len(self.columns), self.columns[:, cells]
        every = np.zeros((len(parameters), self.outcomes * size))
        every[:, size + self.free] = parameters
        return (every.reshape(-1, size) @ columns).reshape(len(parameters), self.outcomes, -1)

    def probabilities(self, parameters: Floats) -> Floats:
        """Return (R, J, cells)."""
        runs = self._runs(len(parameters))
        return np.concatenate([self._softmax(parameters, cells)[0] for cells in runs], axis=-1)

    def log_likelihood(self, parameters: Floats, counts: Floats) -> Floats:
        """Return (R,) for counts (R or 1, J, cells), without the penalty."""
        total = np.zeros(len(parameters))
        for cells in self._runs(len(parameters)):
            logs = self._with_survival(*self._softmax(parameters, cells))
            total += np.einsum("...jn,...jn->...", logs, counts[..., cells])
        return total

    def among_survivors(self, probabilities: Floats) -> Floats:
        """Return the probabilities (..., J, cells) given one of the `living` outcomes."""
        assert self.living is not None
        own = probabilities * self.living[:, None]
        return own / np.maximum(own.sum(axis=-2, keepdims=True), LEAST_SURVIVAL)

    def log_posterior(self, counts: Floats, parameters: Floats) -> Floats:
        return self.log_likelihood(parameters, counts) - parameters**2 @ self.precision / 2

    def derivatives(self, parameters: Floats, counts: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the penalised log-likelihood (R,), its gradient and minus its Hessian."""
        sets, size, others = len(parameters), len(self.columns), self.outcomes - 1
        value = -(parameters**2) @ self.precision / 2
        gradient = np.zeros((sets, others, size))
        whole, missing = np.zeros((2, sets, others * size, others * size))
        runs = self._runs(sets)
        # One array serves every run: to get fresh memory takes longer than to fill it.
        space = np.empty((sets, self.outcomes, size, runs[0].stop))
        for cells in runs:
            seen, columns = counts[..., cells], self.columns[:, cells]
            probabilities, logs = self._softmax(parameters, cells)
            people = seen.sum(axis=1, keepdims=True)
            value += np.einsum("rjn,rjn->r", self._with_survival(probabilities, logs), seen)
            if self.living is not None:
                vague, shares = seen[:, -1:], self.among_survivors(probabilities)
                seen = seen[:, :-1] + vague * shares
                _add_information(missing, vague, shares, columns, space)
            gradient += (seen[:, 1:] - people * probabilities[:, 1:]) @ columns.T
            _add_information(whole, people, probabilities, columns, space)
        free = (slice(None), self.free[:, None], self.free)
        information = whole[free] + np.diag(self.precision)
        if self.living is not None:
            # Far from the maximum the likelihood need not be concave, but that of full data is.
            observed = information - missing[free]
            is_concave = np.linalg.eigvalsh(observed)[:, :1, None] > 0
            information = np.where(is_concave, observed, information)
        slope = gradient.reshape(sets, -1)[:, self.free] - parameters * self.precision
        return value, slope, information

    def _with_survival(self, probabilities: Floats, logs: Floats) -> Floats:
        if self.living is None:
            return logs
        alive = probabilities[:, self.living].sum(axis=1, keepdims=True)
        return np.concatenate([logs, np.log(np.maximum(alive, LEAST_SURVIVAL))], axis=1)

    def _runs(self, sets: int) -> list[slice]:
        size, cells = self.columns.shape
        return spans(cells, max(256, RUN_NUMBERS // (sets * size * self.outcomes)))

    def _softmax(self, parameters: Floats, cells: slice) -> tuple[Floats, Floats]:
        """Return probabilities and their logarithms, which stay finite where barred."""
        logs = self.log_odds(parameters, cells)
        open_logs = logs if self.barred is None else logs + self.barred[:, cells]
        top = open_logs.max(axis=1, keepdims=True)
        probabilities = open_logs - top
        np.exp(probabilities, out=probabilities)
        total = probabilities.sum(axis=1, keepdims=True)
        probabilities /= total
        logs -= top + np.log(total)
        return probabilities, logs


def _add_information(
    total: Floats, people: Floats, probabilities: Floats, columns: Floats, space: Floats
) -> None:
    """Add to `total` (R, all, all) the information of `people` (R, 1, cells) who are fully seen."""
    size, cells = columns.shape
    rooted, products = space[:, 0, :, :cells], space[:, 1:, :, :cells]
    np.multiply(np.sqrt(people), columns, out=rooted)
    np.multiply(probabilities[:, 1:, None], rooted[:, None], out=products)
    products = products.reshape(len(total), -1, cells)
    total -= products @ products.swapaxes(1, 2)
    own = products @ rooted.swapaxes(1, 2)
    for block in spans(total.shape[1], size):
        total[:, block, block] += own[:, block]


def prepare(
    design: Floats,
    counts: Floats,
    allowed: Bools | None = None,
    penalty: float = 0.0,
    living: Bools | None = None,
) -> tuple[Logit, Floats]:
    """Return the model of a design (cells, P) and counts (J, cells), and starting values (Q,).

    The penalty is a normal prior of precision `penalty` on each coefficient but the intercept:
    per unit of a 0/1 column, and per standard deviation of any other.
    """
    if living is not None:
        known = counts[:-1].sum(axis=1) * living
        counts = counts[:-1] + (known / known.sum())[:, None] * counts[-1]
    columns = np.array(design.T, order="C")
    size, outcomes = len(columns), len(counts)
    shares = counts.sum(axis=0) / counts.sum()
    low, high = columns.min(axis=1), columns.max(axis=1)
    intercepts = np.flatnonzero((low == 1) & (high == 1))[:1]
    is_dummy = penalty > 0 and ((columns == 0) | (columns == 1)).all(axis=1)
    means = np.where(low == high, low, np.einsum("pn,n->p", columns, shares))
    columns -= means[:, None]
    scales = np.where(low == high, 1.0, np.sqrt(np.einsum("pn,pn,n->p", columns, columns, shares)))
    centres = means * len(intercepts)
    centres[intercepts] = 0.0
    uncentred = np.flatnonzero(means != centres)
    columns[uncentred] += means[uncentred, None]
    columns /= scales[:, None]
    unscale = np.diag(1 / scales)
    unscale[intercepts] -= centres / scales

    precision = penalty * np.where(is_dummy, 1 / scales**2, 1.0)
    precision[intercepts] = 0.0
    barred = None if allowed is None or allowed.all() else np.where(allowed, 0.0, -np.inf)
    every = np.arange((outcomes - 1) * size)
    logit = Logit(
        columns, unscale, outcomes, barred, every, np.tile(precision, outcomes - 1), 0.0 * every
    )
    start = np.zeros((outcomes - 1, size))
    start[:, intercepts] = np.log(counts[1:].sum(axis=1) / counts[0].sum())[:, None]

    gram = columns @ columns.T
    free, aliased = _identified(logit, counts, gram)
    kept = independent(design) if not penalty and _are_alike(gram) else None
    if kept is not None and _are_alike(gram[np.ix_(kept, kept)]):
        other = _orthogonal(logit, kept, shares)
        found = _identified(other, counts, other.columns @ other.columns.T)
        # Leaving out an orthogonal column would not leave out its coefficient.
        if len(found[0]) == kept.sum() * (outcomes - 1):
            logit, (free, aliased) = other, found
    logit = replace(
        logit, free=free, precision=logit.precision[free], aliased=aliased, living=living
    )
    return logit, start.ravel()[free]


def _are_alike(gram: Floats) -> bool:
    values = np.linalg.eigvalsh(gram)
    return bool(len(values) and values[0] < ALIKE * values[-1])


def _identified(logit: Logit, counts: Floats, gram: Floats) -> tuple[Ints, Floats]:
    if logit.barred is not None:
        return identified(logit.derivatives(np.zeros((1, len(logit.free))), counts[None])[2][0])
    # Every cell has some weight, so the weights do not change what can be told apart.
    return identified(np.kron(np.eye(logit.outcomes - 1), gram) + np.diag(logit.precision))


def _orthogonal(logit: Logit, kept: Bools, shares: Floats) -> Logit:
    """Make the `kept` columns orthogonal, with a mean square of 1."""
    root, turn = triangle((logit.columns[kept] * np.sqrt(shares)).T), np.eye(len(kept))
    turn[np.ix_(kept, kept)] = np.linalg.inv(root * np.sign(np.diag(root))[:, None])
    return replace(logit, columns=turn.T @ logit.columns, unscale=logit.unscale @ turn)


def rough_maximum(logit: Logit, counts: Floats, start: Floats) -> Floats:
    """Return better starting values for counts (J, cells), from a sample of very many cells."""
    if counts.shape[1] < MANY_CELLS:
        return start
    some = slice(None, None, THINNING)
    barred = None if logit.barred is None else logit.barred[:, some]
    # A slight penalty keeps levels that the sample lacks from running away.
    precision = logit.precision / THINNING + 1e-2
    thinned = replace(
        logit, columns=logit.columns[:, some].copy(), barred=barred, precision=precision
    )
    found = maximise(thinned, counts[None, :, some].copy(), start, least_gain=1.0)
    return found.parameters[0] if found.converged[0] else start


def maximise(
    logit: Logit,
    counts: Floats,
    start: Floats,
    fitted: Floats | None = None,
    least_gain: float = LEAST_GAIN,
) -> Solution:
    """Fit each of R sets of counts (R, J, cells), as `newton` does."""

    def derivatives(parameters: Floats, sets: Ints) -> tuple[Floats, Floats, Floats]:
        return logit.derivatives(parameters, counts if len(sets) == len(counts) else counts[sets])

    return newton(derivatives, start, len(counts), fitted, least_gain)


def falling(logit: Logit, parameters: Floats, step: Floats, counts: Floats) -> Bools:
    """Mark the probabilities (R, J, cells) that the last step still drives towards 0."""
    marks = np.zeros((len(counts), logit.outcomes, counts.shape[2]), dtype=bool)
    # No column is further from its centre than this, so most steps need no second look.
    reach = np.abs(step).sum(axis=1) * max(logit.columns.max(), -logit.columns.min())
    for one in np.flatnonzero(reach > SEPARATION / 2):
        probabilities, change = (
            logit.probabilities(parameters[one, None]),
            logit.log_odds(step[one, None]),
        )
        change -= (probabilities * change).sum(axis=1, keepdims=True)
        marks[one] = (change[0] < -SEPARATION) & (counts[one].sum(axis=0) > 0)
    return marks if logit.barred is None else marks & (logit.barred == 0)
