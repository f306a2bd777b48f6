"""When the events of an interval happen, if only their mean time is known.

They follow the exponential density that has that mean: even if it is the middle of the interval,
and exact under a constant rate. Times are shares of the interval.
"""

import numpy as np

from mslt.arrays import Floats

# A mean is kept this far inside its interval, so that the density is finite.
EDGE = 1e-9


def spread(mean: Floats, cut: float) -> tuple[Floats, Floats, Floats]:
    """Return the share of events before `cut`, their mean time, and the mean wait of the rest."""
    tilt = _tilt(mean)
    share = np.exp(np.maximum(tilt, 0.0) * (cut - 1)) * cut
    share = share * _mean_decay(np.abs(tilt) * cut) / _mean_decay(np.abs(tilt))
    return share, cut * mean_time(tilt * cut), (1 - cut) * mean_time(tilt * (1 - cut))


def mean_time(tilt: Floats) -> Floats:
    """Return the mean of the density that is proportional to `exp(tilt t)` from 0 to 1."""
    is_small = np.abs(tilt) < 1e-2
    safe = np.where(is_small, 1.0, tilt)
    return 0.5 + np.where(is_small, tilt / 12 - tilt**3 / 720, 0.5 / np.tanh(safe / 2) - 1 / safe)


def _tilt(mean: Floats) -> Floats:
    """Undo `mean_time` by Newton's method, from Cohen's approximation."""
    mean = mean.clip(EDGE, 1 - EDGE)
    lean = 2 * mean - 1
    tilt = 2 * lean * (3 - lean**2) / (1 - lean**2)
    for _ in range(5):
        size = np.abs(tilt).clip(min=1e-2)
        slope = 1 / size**2 - np.exp(-size) / np.expm1(-size) ** 2
        tilt = tilt - (mean_time(tilt) - mean) / slope
    return tilt


def _mean_decay(exponent: Floats) -> Floats:
    exponent = exponent.clip(min=1e-300)
    return -np.expm1(-exponent) / exponent
