"""Compiled probit likelihood and Gibbs sampler. Importing this module loads Numba.

The normal distribution function, its logarithm and its inverse are read from tables of cubics,
fitted to SciPy's functions to about ten digits. That is several times faster than the C library,
and has no branch for the processor to guess.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from mslt.arrays import Floats
from mslt.core.compiling import compiler

# Rows and points worked on at once: few enough to stay in the cache, and on one thread of BLAS.
BLOCK, POINTS = 256, 16
# The tables of Phi and log Phi cover LOWEST to HIGHEST in pieces of 1 / STEPS.
LOWEST, HIGHEST, STEPS = -37.0, 9.0, 128
# The table of the inverse has 2**BITS pieces for each halving of the probability below 1.
BITS, HALVINGS = 7, 80
# A latent score whose mean is further than this on the wrong side is drawn by rejection.
FAR = -5.0

_SHIFT = 52 - BITS
_FIRST_PIECE = (1023 - HALVINGS) << BITS
_SMALLEST = 2.0**-HALVINGS

_compile = compiler(nogil=True, fastmath={"contract"}, error_model="numpy")


def _tabulate(function: Callable[[Floats], Floats], edges: Floats) -> Floats:
    """Fit a cubic in the fraction of the way across each piece, at Chebyshev's nodes."""
    nodes = (1 + np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
    values = function(edges[:-1] + nodes[:, None] * np.diff(edges))
    return np.ascontiguousarray(np.linalg.solve(np.vander(nodes, increasing=True), values).T)


_EDGES = np.arange(LOWEST * STEPS, HIGHEST * STEPS + 2) / STEPS
_PIECES = np.arange(_FIRST_PIECE, _FIRST_PIECE + ((HALVINGS - 1) << BITS) + 2, dtype=np.int64)
LOG_CDF, CDF = _tabulate(special.log_ndtr, _EDGES), _tabulate(special.ndtr, _EDGES)
QUANTILE = _tabulate(special.ndtri, (_PIECES << _SHIFT).view(np.float64))


def log_likelihood(signed: Floats, weights: Floats, points: Floats) -> Floats:
    """Compiled `Probit.log_likelihood`."""
    result, points = np.zeros(len(points)), np.ascontiguousarray(points)
    _log_likelihood(_blocks(signed), _blocks(weights[None])[:, 0].copy(), points, LOG_CDF, result)
    return result


def gibbs(
    signed: Floats, covariance: Floats, start: Floats, iterations: int, random: np.random.Generator
) -> Floats:
    """Return a chain (iterations, P). `covariance` is that of the coefficients given the scores."""
    path = random.standard_normal((iterations, len(start))) @ np.linalg.cholesky(covariance).T
    _gibbs(_blocks(signed), covariance, np.array(start), random, CDF, QUANTILE, path)
    return path


def positive_normal(means: Floats, random: np.random.Generator) -> Floats:
    """Draw from normal laws of variance 1, cut off below 0."""
    result = np.empty(len(means))
    _positive_normal(np.array(means, dtype=float), random, CDF, QUANTILE, result)
    return result


def _blocks(values: Floats) -> Floats:
    """Cut (P, rows) into (blocks, P, BLOCK). The rows of zeros that fill the last add nothing."""
    padded = np.pad(values, [(0, 0), (0, -values.shape[1] % BLOCK)])
    return padded.reshape(len(values), -1, BLOCK).swapaxes(0, 1).copy()


@_compile
def _cubic(table: Floats, piece: int, t: float) -> float:
    row = np.uint64(piece)
    return table[row, 0] + t * (table[row, 1] + t * (table[row, 2] + t * table[row, 3]))


@_compile
def _look_up(table: Floats, x: float) -> float:
    place = (min(x if x > LOWEST else LOWEST, HIGHEST) - LOWEST) * STEPS
    piece = int(place)
    return _cubic(table, piece, place - piece)


@_compile
def _log_likelihood(
    blocks: Floats, weights: Floats, points: Floats, table: Floats, result: Floats
) -> None:
    for first in range(0, len(points), POINTS):
        some, totals = points[first : first + POINTS], result[first : first + POINTS]
        predictors = np.empty((BLOCK, len(some)))
        for block in range(len(blocks)):
            np.dot(blocks[block].T, some.T, predictors)
            for row in range(BLOCK):
                weight = weights[block, row]
                for point in range(len(some)):
                    x = predictors[row, point]
                    if x > LOWEST:
                        totals[point] += weight * _look_up(table, x)
                    else:
                        r = 1 / (x * x)
                        series = 1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r)))
                        density = math.log(r / math.tau) / 2 - x * x / 2
                        totals[point] += weight * (density + math.log(series))


@_compile
def _positive_normal(
    means: Floats, random: np.random.Generator, cdf: Floats, quantile: Floats, scores: Floats
) -> None:
    for row in range(len(means)):
        scores[row] = random.random()
    for row in range(len(means)):
        scores[row] = (1 - scores[row]) * _look_up(cdf, means[row])
    for row in range(len(means)):
        # The bits of a probability name its piece of the table, and the place within it.
        tail = max(min(scores[row], 1 - scores[row]), _SMALLEST)
        bits = int(np.float64(tail).view(np.int64))
        t = (bits & ((1 << _SHIFT) - 1)) / (1 << _SHIFT)
        distance = _cubic(quantile, (bits >> _SHIFT) - _FIRST_PIECE, t)
        scores[row] = max(means[row] + math.copysign(distance, 0.5 - scores[row]), 0.0)
    for row in range(len(means)):
        if means[row] < FAR:
            # Robert (1995): exponential proposals, nearly all accepted this far out.
            rate = (math.sqrt(means[row] ** 2 + 4) - means[row]) / 2
            while True:
                scores[row] = -math.log(1 - random.random()) / rate
                if random.random() < math.exp(-((scores[row] - means[row] - rate) ** 2) / 2):
                    break


@_compile
def _gibbs(
    blocks: Floats,
    covariance: Floats,
    point: Floats,
    random: np.random.Generator,
    cdf: Floats,
    quantile: Floats,
    path: Floats,
) -> None:
    """`path` comes holding each iteration's normal noise, and the conditional means are added."""
    size = len(point)
    means, scores = np.empty(BLOCK), np.empty(BLOCK)
    products, part = np.empty(size), np.empty(size)
    for iteration in range(len(path)):
        for column in range(size):
            products[column] = 0.0
        for block in range(len(blocks)):
            np.dot(point, blocks[block], means)
            _positive_normal(means, random, cdf, quantile, scores)
            np.dot(blocks[block], scores, part)
            for column in range(size):
                products[column] += part[column]
        for column in range(size):
            for other in range(size):
                path[iteration, column] += covariance[column, other] * products[other]
            point[column] = path[iteration, column]
