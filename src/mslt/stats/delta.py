"""The delta method as small steps, up and down, in each independent source of error."""

import numpy as np

from mslt.arrays import Floats

# In standard errors.
DELTA_STEP = 1e-4
# An eigenvalue this far below the largest is rounding error.
NEGLIGIBLE = 1e-12


def small_steps(changes: Floats) -> Floats:
    """Return the deviations (2 K, ...) of draws, given what each standard error changes."""
    return DELTA_STEP * np.stack([changes, -changes], axis=1).reshape(
        2 * len(changes), *changes.shape[1:]
    )


def independent_parts(covariance: Floats) -> Floats:
    """Return `F` (..., P, P) with `F.T @ F = covariance`: orthogonal rows, the largest first."""
    variances, directions = np.linalg.eigh(covariance)
    variances = np.where(variances > NEGLIGIBLE * variances[..., -1:], variances, 0.0)
    return (directions * np.sqrt(variances)[..., None, :]).swapaxes(-1, -2)[..., ::-1, :]
