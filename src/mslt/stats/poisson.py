"""Draws of rates whose events were counted."""

import numpy as np

from mslt.arrays import Floats


def poisson_noise(events: Floats, draws: int, random: "np.random.Generator") -> Floats:
    """Return factors (draws, *events.shape) with mean 1 and variance 1 / events.

    A gamma law gives a rate the mean and variance of a Poisson count, but never turns a move that
    was seen into one that cannot happen, which could make an expectancy infinite.
    """
    factors = random.standard_gamma(events, (draws, *events.shape))
    factors /= np.where(events > 0, events, 1.0)
    factors += events == 0
    return factors
