"""Rogers's growth matrix, kept as its blocks: projection, and the stable population."""

from dataclasses import dataclass

import numpy as np

from mslt.arrays import Floats
from mslt.core.recursion import forward, ratio

MOST_SECANTS = 60
SETTLED = 1e-14


@dataclass(frozen=True)
class Growth:
    """One step of a population in A age groups, each as wide as the step. Origins are in rows.

    Attributes
    ----------
    surviving : (..., A, S, S)
        The share of each group that is in the next after a step. The last stays in its own.
    lived : (..., A, S, S)
        The years that a child born in each state lives in each group and state.
    fertility : (..., A, S, S)
        Births a year to someone in each state, by the child's state.
    """

    surviving: Floats
    lived: Floats
    fertility: Floats

    @property
    def births(self) -> Floats:
        """The children (..., A, S, S) whom each person leaves in the first group after a step."""
        later = np.concatenate([self.fertility[..., 1:, :, :], self.fertility[..., -1:, :, :]], -3)
        return (self.fertility + self.surviving @ later) / 2 @ self.lived[..., :1, :, :]

    @property
    def net_reproduction(self) -> Floats:
        """The children (..., S, S) born in each state to someone born in each."""
        return np.asarray((self.lived @ self.fertility).sum(axis=-3))

    def projected(self, people: Floats, arrivals: Floats, steps: int) -> Floats:
        """Return `people` (..., A, S) now and after each step: (..., steps + 1, A, S).

        Half of a step's net `arrivals` come at its start, and half at its end.
        """
        births = self.births
        found = np.empty((*births.shape[:-3], steps + 1, *births.shape[-3:-1]))
        found[..., 0, :, :] = people
        for step in range(steps):
            now, then = found[..., step, :, :] + arrivals / 2, found[..., step + 1, :, :]
            older = np.einsum("...ai,...aij->...aj", now, self.surviving)
            then[..., 0, :] = np.einsum("...ai,...aij->...j", now, births)
            then[..., 1:, :] = older[..., :-1, :]
            then[..., -1, :] += older[..., -1, :]
            then += arrivals / 2
        return found

    def stable(self) -> "Stable":
        """Solve the renewal equation, whose matrices are only S by S. NaN where it has no root."""
        births, size = self.births, self.surviving.shape[-1]
        usable = np.isfinite(births).all(axis=(-3, -2, -1), keepdims=True)
        births, surviving = (np.where(usable, each, 0.0) for each in (births, self.surviving))
        reached, last = forward(surviving, np.eye(size)), surviving[..., -1, :, :]
        powers = np.arange(reached.shape[-3])[:, None, None]

        def shape(growth: Floats) -> Floats:
            """Return the stable population (..., A, S, S) behind one newborn in each state."""
            by_age = reached * np.exp(-powers * growth[..., None, None, None])
            staying = np.linalg.inv(np.eye(size) - last * np.exp(-growth)[..., None, None])
            by_age[..., -1, :, :] = by_age[..., -1, :, :] @ staying
            return np.asarray(by_age)

        def renewal(growth: Floats) -> Floats:
            return np.asarray((shape(growth) @ births).sum(axis=-3))

        def excess(growth: Floats) -> Floats:
            return np.asarray(np.log(np.maximum(dominant(renewal(growth)), 1e-300)) - growth)

        # The open group alone must shrink faster than the population does.
        least = np.log(np.maximum(dominant(last), 1e-300 ** (1 / (len(powers) + 1)))) + 1e-6
        before, growth = np.maximum(least, 0.0) + 0.01, np.maximum(least, 0.0)
        miss_before, miss = excess(before), excess(growth)
        for _ in range(MOST_SECANTS):
            step = np.nan_to_num(ratio(miss * (before - growth), miss - miss_before))
            step = np.where(np.abs(miss) > SETTLED, step, 0.0)
            if not step.any():
                break
            before, growth = growth, np.maximum(growth + step, (growth + least) / 2)
            miss_before, miss = miss, excess(growth)

        matrix, factor = renewal(growth), np.exp(growth)[..., None, None]
        youngest = _leading_vector(matrix.swapaxes(-1, -2))
        shares: Floats = np.einsum("...i,...aij->...aj", youngest, shape(growth))
        newborn = _leading_vector(matrix)[..., None]
        values = births @ newborn[..., None, :, :]
        values[..., -1, :, :] = np.linalg.solve(factor * np.eye(size) - last, values[..., -1, :, :])
        for age in range(len(powers) - 2, -1, -1):
            values[..., age, :, :] += surviving[..., age, :, :] @ values[..., age + 1, :, :]
            values[..., age, :, :] /= factor
        known = np.where(np.abs(miss) < 1e-9, 1.0, np.nan)
        shares = ratio(shares, shares.sum(axis=(-2, -1), keepdims=True))
        return Stable(known * growth, known[..., None, None] * shares, values[..., 0])


@dataclass(frozen=True)
class Stable:
    """The log of the `growth` in a step, the `shares` (..., A, S), and reproductive `values`."""

    growth: Floats
    shares: Floats
    values: Floats

    def equivalent(self, people: Floats) -> Floats:
        """Return the stable population (..., A, S) that has the same distant future as `people`."""
        theirs, own = (
            (each * self.values).sum(axis=(-2, -1), keepdims=True) for each in (people, self.shares)
        )
        return self.shares * ratio(theirs, own)


def dominant(matrices: Floats) -> Floats:
    """Return the largest modulus of an eigenvalue; NaN for a matrix that has any NaN."""
    known = np.asarray(np.isfinite(matrices).all(axis=(-2, -1)))
    values = np.linalg.eigvals(np.where(known[..., None, None], matrices, 0.0))
    return np.where(known, np.abs(values).max(axis=-1), np.nan)


def _leading_vector(matrices: Floats) -> Floats:
    """Return the right eigenvector of the largest real eigenvalue, with a sum of 1."""
    values, vectors = np.linalg.eig(matrices)
    vector = np.take_along_axis(vectors.real, values.real.argmax(axis=-1)[..., None, None], -1)
    return ratio(vector, vector.sum(axis=-2, keepdims=True))[..., 0]
