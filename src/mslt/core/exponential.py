"""The exponential of a batch of small matrices, together with its integral, and its inverse.

One Taylor series gives both, so `Q` is never inverted and may be singular. The step is halved
until the series converges and doubled back on `P - I`, which keeps slow rates accurate beside
very fast ones.
"""

from collections.abc import Callable

import numpy as np

from mslt.arrays import Floats
from mslt.core.compiling import RADIUS, SERIES
from mslt.core.parallel import spans, worth_compiling

# Above this many states BLAS beats the unrolled kernels.
KERNEL_STATES = 12
# NumPy multiplies many small matrices fastest when each entry lies beside the same one of the next
# matrix, in batches that stay in the cache.
LANE_STATES, FEWEST_IN_LANES, MOST_IN_LANES = 4, 2_000, 4_096
# An eigenvalue this close to 0 or below it leaves a matrix without a usable logarithm.
LEAST_EIGENVALUE = 1e-10
# Square roots bring a matrix this close to the identity, where so many terms give its logarithm.
NEAR_IDENTITY, LOG_TERMS = 0.4, 13
MOST_ROOTS = 60


def use_kernel(matrices: Floats, effort: int = 1) -> bool:
    """Say whether a stack of matrices (..., S, any) should go to the compiled kernels."""
    return matrices.shape[-2] <= KERNEL_STATES and worth_compiling(matrices.size, effort)


def generator_matrix(rates: Floats) -> Floats:
    """Build `Q` (..., S, S) from rates (..., S, S + K): its diagonal is minus all exits."""
    states = np.arange(rates.shape[-2])
    q = rates[..., : len(states)].copy()
    q[..., states, states] -= np.einsum("...j->...", rates)
    return q


def constant_rates(rates: Floats, widths: Floats) -> tuple[Floats, Floats]:
    """Return `P` and `Y` (..., A, S, S) for rates (..., A, S, S + K) over finite widths (A,)."""
    if use_kernel(rates):
        from mslt.core import kernels

        return kernels.constant_rates(rates, widths)
    return exp_and_integral(generator_matrix(rates), widths)


def exp_and_integral(q: Floats, widths: Floats | float) -> tuple[Floats, Floats]:
    """Return `expm(n Q)` and the integral of `expm(t Q)` from 0 to n, for any square `q`.

    `widths` broadcasts against `q.shape[:-2]`.
    """
    size = q.shape[-1]
    if size > LANE_STATES or q.size < FEWEST_IN_LANES * size**2:
        return _by_series(q, widths, np.matmul)
    leading = np.broadcast_shapes(q.shape[:-2], np.shape(widths))
    # A batch is a few ages of all tables, since an age's matrices need about as many halvings.
    matrices = np.broadcast_to(q, (*leading, size, size)).reshape(-1, leading[-1], size, size)
    widths = np.broadcast_to(widths, leading).reshape(matrices.shape[:2])
    p, y = np.empty((2, *matrices.shape))
    for tables in spans(len(matrices), MOST_IN_LANES):
        for ages in spans(leading[-1], MOST_IN_LANES // (tables.stop - tables.start)):
            lanes, own = (np.asfortranarray(each[tables, ages]) for each in (matrices, widths))
            p[tables, ages], y[tables, ages] = _by_series(lanes, own, _lane_product)
    return p.reshape(*leading, size, size), y.reshape(*leading, size, size)


def _lane_product(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("...ij,...jk->...ik", first, second))


def _by_series(
    q: Floats, widths: Floats | float, times: Callable[[Floats, Floats], Floats]
) -> tuple[Floats, Floats]:
    identity = np.eye(q.shape[-1])
    norms = np.abs(q).sum(axis=-1).max(axis=-1) * widths
    halvings = np.maximum(np.frexp(norms / RADIUS)[1], 0)
    step = np.ldexp(widths, -halvings)[..., None, None]
    a = q * step
    a2 = times(a, a)
    a3, a4 = times(a2, a), times(a2, a2)

    def cubic(first: int) -> Floats:
        c0, c1, c2, c3 = SERIES[first : first + 4]
        total = c1 * a
        np.einsum("...ii->...i", total)[...] += c0
        total += c2 * a2
        total += c3 * a3
        return total

    series = cubic(12)
    for first in (8, 4, 0):
        series = cubic(first) + times(a4, series)
    change, integral = times(a, series), step * series
    for doubling in range(int(halvings.max(initial=0))):
        due = halvings > doubling
        if times is np.matmul:
            w, y = change[due], integral[due]
            integral[due] = 2 * y + w @ y
            change[due] = 2 * w + w @ w
        else:
            # Picking matrices out of the lanes takes longer than multiplying them all.
            for each in (integral, change):
                more = times(change, each)
                more += each
                each += more if due.all() else more * due[..., None, None]
    return change + identity, integral


def logarithm(matrices: Floats) -> Floats:
    """Return the principal logarithm of matrices of probabilities; NaN where it is not real."""
    identity = np.eye(matrices.shape[-1])
    # A diagonal above a half keeps every eigenvalue to the right of 0, by Gershgorin's theorem.
    lacking = np.asarray(np.diagonal(matrices, axis1=-2, axis2=-1).min(axis=-1) < 0.51)
    values = np.linalg.eigvals(matrices[lacking])
    on_cut = (values.real < LEAST_EIGENVALUE) & (np.abs(values.imag) < np.sqrt(LEAST_EIGENVALUE))
    lacking[lacking.copy()] = on_cut.any(axis=-1)

    near, roots = np.where(lacking[..., None, None], identity, matrices), np.zeros(lacking.shape)
    for _ in range(MOST_ROOTS):
        far = np.abs(near - identity).sum(axis=-1).max(axis=-1) > NEAR_IDENTITY
        if not far.any():
            break
        near[far] = _square_root(near[far])
        roots += far
    # Gregory's series: log A = 2 atanh(Z).
    z = np.linalg.solve(near + identity, near - identity)
    square, series = z @ z, identity / (2 * LOG_TERMS - 1)
    for power in range(2 * LOG_TERMS - 3, 0, -2):
        series = identity / power + square @ series
    return np.where(lacking, np.nan, 2 ** (roots + 1))[..., None, None] * (z @ series)


def _square_root(matrices: Floats) -> Floats:
    """Denman and Beavers's iteration."""
    root, inverse = matrices, np.eye(matrices.shape[-1])
    for _ in range(MOST_ROOTS):
        before = root
        root, inverse = (root + np.linalg.inv(inverse)) / 2, (inverse + np.linalg.inv(root)) / 2
        # Convergence is quadratic, so what remains is the square of this.
        if np.abs(root - before).max() < 1e-9:
            break
    return root
