"""The compiled likelihood of paths through a Markov chain, with its gradient.

A path's state probabilities are a row vector, carried across each piece of time by
uniformisation: `v expm(A)` is the mean of `v (I + A / s)^k` over a Poisson count `k` with mean
`s`. With `s` at least every exit rate no term is negative, so that small probabilities keep their
relative accuracy. A step of a discrete chain is the same sum with the one term `k = 1`. The
gradient runs back through the same terms, at a cost that is free of the number of coefficients.

A record that leaves the state in doubt multiplies each state's probability by a factor, as in the
forward algorithm of a hidden Markov model. Scaling the vector to sum to 1 prevents underflow.

The innermost loops run over paths, one to a vector lane, so one compiled function serves any
states and moves. Importing this module loads Numba.
"""

import math

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.core import lanes
from mslt.core.compiling import OVERSHOOT, PATH_LANES, UNKNOWN_END, compiler
from mslt.core.lanes import load, multiply_add, spread, store

# More expected moves than this in one piece are far past what visits can tell from infinity.
MOST_MOVES = 1_000.0
NEGLIGIBLE = 1e-16
# Scratch arrays are (rows, 8), and one quantity for all the paths of a block takes this many rows.
ROWS = PATH_LANES // lanes.LANES
WIDTH = lanes.LANES

_compile = compiler(nogil=True, error_model="numpy")


@_compile
def blend(rates: Floats, partner: Ints) -> Floats:
    """Compiled `AgeSteps.rates`, for rates (M, slots * PATH_LANES)."""
    held = np.empty(rates.shape)
    for m in range(len(rates)):
        own, into = rates[m].reshape(-1, PATH_LANES), held[m].reshape(-1, PATH_LANES)
        for slot, other in enumerate(partner):
            for lane in range(PATH_LANES):
                rate = own[slot, lane]
                into[slot, lane] = max(rate + OVERSHOOT * (rate - own[other, lane]), 0.0)
    return held


@_compile
def through_blend(rates: Floats, held: Floats, slopes: Floats, partner: Ints) -> Floats:
    """Turn derivatives with respect to the `held` rates into those for the logs of `rates`."""
    found = np.empty(rates.shape)
    for m in range(len(rates)):
        rate, kept = rates[m].reshape(-1, PATH_LANES), held[m].reshape(-1, PATH_LANES)
        slope, into = slopes[m].reshape(-1, PATH_LANES), found[m].reshape(-1, PATH_LANES)
        for slot, other in enumerate(partner):
            for lane in range(PATH_LANES):
                own = slope[slot, lane] * (kept[slot, lane] > 0)
                theirs = slope[other, lane] * (kept[other, lane] > 0)
                into[slot, lane] = rate[slot, lane] * (own + OVERSHOOT * (own - theirs))
    return found


@_compile
def carry(
    flows: Floats,
    widths: Floats,
    caught: Ints,
    records: Ints,
    single: Bools,
    firsts: Ints,
    start: Ints,
    tilts: Floats,
    end: Ints,
    weights: Floats,
    origin: Ints,
    target: Ints,
    catches: Bools,
    factors: Floats,
    factor_slopes: Floats,
    slopes: Floats,
    of_records: Floats,
    reached: Floats,
) -> float:
    """Return the weighted log-likelihood of a `paths.Batch`, or -inf where it has no value.

    Parameters
    ----------
    flows : (M, slots, PATH_LANES)
        The rate of each move, or its probability in a step.
    tilts : (blocks, PATH_LANES, S), or no blocks
        Further factors for each path's first state.
    catches : (codes, T)
        The states that each code in `caught` stands for.
    factors, factor_slopes
        As `Recording.factors` gives them. A path starts from the factors of its first record.
    slopes : (M, slots, PATH_LANES), or no moves
        Receives the derivatives with respect to `flows`.
    of_records : (blocks, PATH_LANES, H)
        With `slopes`, has the derivatives with respect to the recording's parameters added to it.
    reached : (slots, S + 1, PATH_LANES), or no slots
        Receives the probability of each living state after each slot, and of having been caught.
    """
    moves, living = len(origin), factors.shape[1]
    size = living + 1
    longest = 0
    for block in range(len(start)):
        longest = max(longest, firsts[block + 1] - firsts[block])
    shares, arrives = _scratch(longest * moves), _scratch(longest * moves)
    vector, spare, sums = _scratch(size), _scratch(2 * size), _scratch(moves)
    powers, poisson = _scratch(0), np.empty(0)
    scales, terms = np.empty(longest), np.zeros(longest + 1, np.int64)
    share, arrival = shares.reshape(-1, PATH_LANES), arrives.reshape(-1, PATH_LANES)
    state, sum_of = vector.reshape(-1, PATH_LANES), sums.reshape(-1, PATH_LANES)
    # For the start and each piece: the state probabilities after its record, and their divisor.
    filtered, divisors = (
        np.empty((longest + 1, living, PATH_LANES)),
        np.empty((longest + 1, PATH_LANES)),
    )
    logs, total = np.empty(PATH_LANES), 0.0

    for block in range(len(start)):
        first, slots = firsts[block], firsts[block + 1] - firsts[block]
        is_recorded = records[first : first + slots].max() >= 0
        for piece in range(slots):
            slot, row = first + piece, piece * moves
            for place in range(size * ROWS):
                store(vector, place, spread(0.0))
            for m in range(moves):
                i, j = origin[m], target[m]
                for lane in range(PATH_LANES):
                    share[row + m, lane] = flows[m, slot, lane] * widths[slot, lane]
                    state[i, lane] += share[row + m, lane]
                for lane in range(PATH_LANES):
                    arrival[row + m, lane] = j < living or catches[caught[slot, lane], j]
            scale, count = 1.0, 2
            if not single[slot]:
                scale = 1e-8
                for i in range(living):
                    for lane in range(PATH_LANES):
                        scale = max(scale, state[i, lane])
                if not scale < MOST_MOVES:
                    return -math.inf
                # The extra terms are for a rare end that takes a move through every state.
                count = _terms_needed(scale) + living - 1
                factor, nothing = spread(1 / scale), spread(0.0)
                for place in range(row * ROWS, (row + moves) * ROWS):
                    store(shares, place, multiply_add(load(shares, place), factor, nothing))
            scales[piece], terms[piece + 1] = scale, terms[piece] + count
        if terms[slots] > len(poisson):
            powers, poisson = _scratch(2 * terms[slots] * size), np.empty(2 * terms[slots])

        state[:living], logs[:] = 1.0, 0.0
        for i in range(living if len(tilts) else 0):
            for lane in range(PATH_LANES):
                state[i, lane] = tilts[block, lane, i]
        _record(state, start[block], factors, filtered[0], divisors[0], logs)
        for piece in range(slots):
            low, high = terms[piece], terms[piece + 1]
            if single[first + piece]:
                poisson[low], poisson[low + 1] = 0.0, 1.0
            else:
                _fill_poisson(poisson, low, high, scales[piece])
            _forward(vector, powers, poisson, low, high, shares, arrives, piece, origin, target)
            for i in range(size if len(reached) else 0):
                for lane in range(PATH_LANES):
                    reached[first + piece, i, lane] = state[i, lane]
            if is_recorded:
                _record(
                    state,
                    records[first + piece],
                    factors,
                    filtered[piece + 1],
                    divisors[piece + 1],
                    logs,
                )

        # From here `vector` holds the derivatives with respect to the probabilities that it held.
        for lane in range(PATH_LANES):
            last, likelihood = end[block, lane], 0.0
            low, high = (0, living) if last == UNKNOWN_END else (last, last + 1)
            for i in range(low, high):
                likelihood += state[i, lane]
            slope = 0.0
            if weights[block, lane] != 0:
                if not 1e-300 < likelihood < math.inf:
                    return -math.inf
                total += weights[block, lane] * (logs[lane] + math.log(likelihood))
                slope = weights[block, lane] / likelihood
            for i in range(size):
                state[i, lane] = slope if low <= i < high else 0.0
        for piece in range(slots - 1 if len(slopes) else -1, -1, -1):
            low, high = terms[piece], terms[piece + 1]
            if is_recorded:
                _record_back(
                    state,
                    records[first + piece],
                    factors,
                    factor_slopes,
                    filtered[piece + 1],
                    divisors[piece + 1],
                    of_records[block],
                )
            _backward(
                vector,
                powers,
                poisson,
                low,
                high,
                shares,
                arrives,
                piece,
                origin,
                target,
                spare,
                sums,
            )
            slot, inverse = first + piece, 1 / scales[piece]
            for m in range(moves):
                for lane in range(PATH_LANES):
                    slopes[m, slot, lane] = sum_of[m, lane] * widths[slot, lane] * inverse
        if len(slopes) and of_records.size:
            _record_back(
                state,
                start[block],
                factors,
                factor_slopes,
                filtered[0],
                divisors[0],
                of_records[block],
            )
    return total


@_compile
def _record(
    state: Floats, records: Ints, factors: Floats, filtered: Floats, divisors: Floats, logs: Floats
) -> None:
    """Condition each lane's `state` on its record, if any, and add the record's log probability."""
    living = factors.shape[1]
    for lane in range(PATH_LANES):
        if records[lane] < 0:
            continue
        probability = 0.0
        for i in range(living):
            probability += state[i, lane] * factors[records[lane], i]
        # An impossible record leaves a vector of zeros, and so a likelihood of 0.
        divisors[lane] = probability if probability > 1e-300 else math.inf
        logs[lane] += 0.0 if probability == 1 else math.log(divisors[lane])
        inverse = 1 / divisors[lane]
        for i in range(living):
            state[i, lane] *= factors[records[lane], i] * inverse
            filtered[i, lane] = state[i, lane]
        state[living, lane] = 0.0


@_compile
def _record_back(
    state: Floats,
    records: Ints,
    factors: Floats,
    factor_slopes: Floats,
    filtered: Floats,
    divisors: Floats,
    scores: Floats,
) -> None:
    """Carry the derivatives in `state` back across each lane's record, and add to its `scores`."""
    living = factors.shape[1]
    for lane in range(PATH_LANES):
        if records[lane] < 0:
            continue
        inverse = 1 / divisors[lane]
        for i in range(living):
            # The path's weight, times the probability of the state given all of its records.
            posterior = state[i, lane] * filtered[i, lane]
            for h in range(scores.shape[1]):
                scores[lane, h] += posterior * factor_slopes[records[lane], i, h]
            state[i, lane] *= factors[records[lane], i] * inverse
        state[living, lane] = 0.0


@_compile
def _scratch(quantities: int) -> Floats:
    """Return rows that each lie within one cache line."""
    numbers = np.empty(quantities * PATH_LANES + WIDTH)
    skip = -(np.int64(numbers.ctypes.data) // 8) % WIDTH
    return numbers[skip : skip + quantities * PATH_LANES].reshape(quantities * ROWS, WIDTH)


@_compile
def _terms_needed(mean: float) -> int:
    """Count Poisson terms until they are negligible beside the one at the mode."""
    count, term = int(mean) + 1, 1.0
    while term > NEGLIGIBLE:
        term *= mean / count
        count += 1
    return count


@_compile
def _fill_poisson(poisson: Floats, low: int, high: int, mean: float) -> None:
    """Work outwards from the mode, since exp(-mean) may underflow."""
    mode = low + int(mean)
    poisson[mode] = mass = 1.0
    for k in range(mode + 1, high):
        poisson[k] = poisson[k - 1] * (mean / (k - low))
        mass += poisson[k]
    for k in range(mode - 1, low - 1, -1):
        poisson[k] = poisson[k + 1] * ((k + 1 - low) / mean)
        mass += poisson[k]
    inverse = 1 / mass
    for k in range(low, high):
        poisson[k] *= inverse


@_compile
def _forward(
    vector: Floats,
    powers: Floats,
    poisson: Floats,
    low: int,
    high: int,
    shares: Floats,
    arrives: Floats,
    piece: int,
    origin: Ints,
    target: Ints,
) -> None:
    """Carry `vector` across a piece, and keep its terms from `low` to `high` in `powers`."""
    rows, moves, nothing = len(vector), len(origin), spread(0.0)
    for row in range(rows):
        store(powers, low * rows + row, load(vector, row))
        store(vector, row, nothing)
    for k in range(low, high):
        now, is_last = k * rows, k == high - 1
        for row in range(rows):
            held = load(powers, now + row)
            store(vector, row, multiply_add(spread(poisson[k]), held, load(vector, row)))
            if not is_last:
                store(powers, now + rows + row, held)
        for m in range(0 if is_last else moves):
            i, j = now + origin[m] * ROWS, now + min(target[m] * ROWS, rows - ROWS)
            move = (piece * moves + m) * ROWS
            for row in range(ROWS):
                moved = multiply_add(load(shares, move + row), load(powers, i + row), nothing)
                left, joined = i + rows + row, j + rows + row
                store(powers, left, multiply_add(moved, spread(-1.0), load(powers, left)))
                arrived = multiply_add(moved, load(arrives, move + row), load(powers, joined))
                store(powers, joined, arrived)


@_compile
def _backward(
    vector: Floats,
    powers: Floats,
    poisson: Floats,
    low: int,
    high: int,
    shares: Floats,
    arrives: Floats,
    piece: int,
    origin: Ints,
    target: Ints,
    spare: Floats,
    sums: Floats,
) -> None:
    """Carry the derivatives in `vector` back across a piece, with those for `shares` in `sums`."""
    rows, moves, nothing = len(vector), len(origin), spread(0.0)
    for row in range(len(sums)):
        store(sums, row, nothing)
    # The two halves of `spare` take turns to hold the derivatives for a term and the one before.
    later, earlier = 0, rows
    for row in range(rows):
        store(spare, row, multiply_add(spread(poisson[high - 1]), load(vector, row), nothing))
    for k in range(high - 2, low - 1, -1):
        for row in range(rows):
            own = multiply_add(spread(poisson[k]), load(vector, row), load(spare, later + row))
            store(spare, earlier + row, own)
        for m in range(moves):
            i, j = origin[m] * ROWS, min(target[m] * ROWS, rows - ROWS)
            move, summed = (piece * moves + m) * ROWS, m * ROWS
            for row in range(ROWS):
                loss = multiply_add(load(spare, later + i + row), spread(-1.0), nothing)
                gain = multiply_add(load(arrives, move + row), load(spare, later + j + row), loss)
                held = load(powers, k * rows + i + row)
                store(sums, summed + row, multiply_add(held, gain, load(sums, summed + row)))
                place = earlier + i + row
                store(
                    spare, place, multiply_add(load(shares, move + row), gain, load(spare, place))
                )
        later, earlier = earlier, later
    for row in range(rows):
        store(vector, row, load(spare, later + row))
