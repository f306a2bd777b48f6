"""The compiled likelihood of paths through a Markov chain, with its gradient.

A path's state probabilities are a row vector, carried across each piece of time by
uniformisation: `v expm(A)` is the mean of `v (I + A / s)^k` over a Poisson count `k` with mean
`s`. With `s` at least every exit rate no term is negative, so that small probabilities keep their
relative accuracy. A step of a discrete chain is the same sum with the one term `k = 1`. The
gradient runs back through the same terms, at a cost that is free of the number of coefficients.

The innermost loops run over paths, one to a vector lane, so one compiled function serves any
states and moves. Importing this module loads Numba.
"""

import math

import numpy as np
from numba import njit

from mslt.arrays import Bools, Floats, Ints
from mslt.stats.paths import LANES, UNKNOWN

# More expected moves than this in one piece are far past what visits can tell from infinity.
MOST_MOVES = 1_000.0
NEGLIGIBLE = 1e-16


@njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def carry(
    flows: Floats,
    widths: Floats,
    caught: Ints,
    single: Bools,
    firsts: Ints,
    start: Ints,
    end: Ints,
    weights: Floats,
    origin: Ints,
    target: Ints,
    living: int,
    slopes: Floats,
    reached: Floats,
) -> float:
    """Return the weighted log-likelihood of a `paths.Batch`, or -inf where it has no value.

    Parameters
    ----------
    flows : (M, slots, LANES)
        The rate of each move, or its probability in a step.
    slopes : (M, slots, LANES), or no moves
        Receives the derivatives with respect to `flows`.
    reached : (slots, S + 1, LANES), or no slots
        Receives the probability of each living state after each slot, and of having been caught.
    """
    moves, size = len(origin), living + 1
    longest = 0
    for block in range(len(start)):
        longest = max(longest, firsts[block + 1] - firsts[block])
    shares, arrives = np.empty((longest, moves, LANES)), np.empty((longest, moves, LANES))
    scales, terms = np.empty(longest), np.empty(longest + 1, np.int64)
    powers, poisson = np.empty((0, size, LANES)), np.empty(0)
    vector, later, earlier = (
        np.empty((size, LANES)),
        np.empty((size, LANES)),
        np.empty((size, LANES)),
    )
    sums = np.empty((moves, LANES))
    total = 0.0

    for block in range(len(start)):
        first, slots = firsts[block], firsts[block + 1] - firsts[block]
        terms[0] = 0
        for piece in range(slots):
            slot = first + piece
            for i in range(living):
                for lane in range(LANES):
                    vector[i, lane] = 0.0
            for m in range(moves):
                i, j = origin[m], target[m]
                for lane in range(LANES):
                    shares[piece, m, lane] = flows[m, slot, lane] * widths[slot, lane]
                    vector[i, lane] += shares[piece, m, lane]
                for lane in range(LANES):
                    arrives[piece, m, lane] = (
                        1.0 if (j < living) | (caught[slot, lane] == j) else 0.0
                    )
            scale, count = 1.0, 2
            if not single[slot]:
                scale = 1e-8
                for i in range(living):
                    for lane in range(LANES):
                        scale = max(scale, vector[i, lane])
                if not scale < MOST_MOVES:
                    return -math.inf
                # Past the mode, terms fall at least as fast as this bound does. The extra terms
                # are for a rare end that takes a move through every state.
                count, bound = int(scale) + 1, 1.0
                while bound > NEGLIGIBLE:
                    bound *= scale / count
                    count += 1
                count += living - 1
                inverse = 1 / scale
                for m in range(moves):
                    for lane in range(LANES):
                        shares[piece, m, lane] *= inverse
            scales[piece], terms[piece + 1] = scale, terms[piece] + count
        if terms[slots] > len(poisson):
            powers, poisson = np.empty((2 * terms[slots], size, LANES)), np.empty(2 * terms[slots])

        for i in range(size):
            for lane in range(LANES):
                vector[i, lane] = 1.0 if start[block, lane] == i else 0.0
        for piece in range(slots):
            low, high, scale = terms[piece], terms[piece + 1], scales[piece]
            if single[first + piece]:
                poisson[low], poisson[low + 1] = 0.0, 1.0
            else:
                # Built outwards from the mode, since exp(-scale) may underflow.
                mode = low + int(scale)
                poisson[mode] = mass = 1.0
                for k in range(mode + 1, high):
                    poisson[k] = poisson[k - 1] * scale / (k - low)
                    mass += poisson[k]
                for k in range(mode - 1, low - 1, -1):
                    poisson[k] = poisson[k + 1] * (k + 1 - low) / scale
                    mass += poisson[k]
                for k in range(low, high):
                    poisson[k] /= mass
            chance = poisson[low]
            for i in range(size):
                for lane in range(LANES):
                    powers[low, i, lane] = later[i, lane] = vector[i, lane]
                    vector[i, lane] *= chance
            for k in range(low + 1, high):
                for m in range(moves):
                    i, j = origin[m], min(target[m], living)
                    for lane in range(LANES):
                        later[i, lane] -= shares[piece, m, lane] * powers[k - 1, i, lane]
                    for lane in range(LANES):
                        moved = shares[piece, m, lane] * powers[k - 1, i, lane]
                        later[j, lane] += moved * arrives[piece, m, lane]
                chance = poisson[k]
                for i in range(size):
                    for lane in range(LANES):
                        powers[k, i, lane] = later[i, lane]
                        vector[i, lane] += chance * later[i, lane]
            if len(reached):
                for i in range(size):
                    for lane in range(LANES):
                        reached[first + piece, i, lane] = vector[i, lane]

        # From here `vector` holds the derivatives with respect to the probabilities that it held.
        for lane in range(LANES):
            state, likelihood = end[block, lane], 0.0
            low, high = (0, living) if state == UNKNOWN else (state, state + 1)
            for i in range(low, high):
                likelihood += vector[i, lane]
            for i in range(size):
                vector[i, lane] = 0.0
            if weights[block, lane] != 0:
                if not 1e-300 < likelihood < math.inf:
                    return -math.inf
                total += weights[block, lane] * math.log(likelihood)
                for i in range(low, high):
                    vector[i, lane] = weights[block, lane] / likelihood
        for piece in range(slots - 1 if len(slopes) else -1, -1, -1):
            low, high = terms[piece], terms[piece + 1]
            chance = poisson[high - 1]
            for i in range(size):
                for lane in range(LANES):
                    earlier[i, lane] = chance * vector[i, lane]
            for m in range(moves):
                for lane in range(LANES):
                    sums[m, lane] = 0.0
            for k in range(high - 2, low - 1, -1):
                chance = poisson[k]
                for i in range(size):
                    for lane in range(LANES):
                        later[i, lane] = earlier[i, lane]
                        earlier[i, lane] += chance * vector[i, lane]
                for m in range(moves):
                    i, j = origin[m], min(target[m], living)
                    for lane in range(LANES):
                        gain = arrives[piece, m, lane] * later[j, lane] - later[i, lane]
                        sums[m, lane] += powers[k, i, lane] * gain
                        earlier[i, lane] += shares[piece, m, lane] * gain
            for i in range(size):
                for lane in range(LANES):
                    vector[i, lane] = earlier[i, lane]
            slot, inverse = first + piece, 1 / scales[piece]
            for m in range(moves):
                for lane in range(LANES):
                    slopes[m, slot, lane] = sums[m, lane] * widths[slot, lane] * inverse
    return total
