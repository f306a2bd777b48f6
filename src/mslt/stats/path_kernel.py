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
from typing import Any

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.core.compiling import LARGEST_LOG, OVERSHOOT, PATH_LANES, UNKNOWN_END, compiler
from mslt.core.lanes import LANES, aligned, exp, largest, of_width, prefetch, store, where_above
from mslt.stats.recording import NO_RECORD

# More expected moves than this in one piece are far past what visits can tell from infinity.
MOST_MOVES = 1_000.0
NEGLIGIBLE = 1e-16
INTO, OUT_OF = 0, 1

load, spread = of_width(PATH_LANES)
_compile = compiler(nogil=True, error_model="numpy")
# These allocate nothing, so they need not count references to their arrays.
_inline = compiler(nogil=True, error_model="numpy", forceinline=True, _nrt=False)


@_compile
def carry(
    coefficients: Floats,
    x: Floats,
    widths: Floats,
    caught: Ints,
    records: Ints,
    partner: Ints,
    single: Bools,
    firsts: Ints,
    start: Ints,
    tilts: Floats,
    end: Ints,
    weights: Floats,
    entries: Ints,
    links: Ints,
    embedded: bool,
    catches: Bools,
    factors: Floats,
    factor_slopes: Floats,
    scores: Floats,
    of_records: Floats,
    reached: Floats,
) -> float:
    """Return the weighted log-likelihood of a `paths.Batch`, or -inf where it has no value.

    Parameters
    ----------
    coefficients : (M, C)
    tilts : (blocks, PATH_LANES, S), or no blocks
        Further factors for each path's first state.
    entries, links
        As `Transitions.pattern` gives them.
    catches : (codes, T)
        The states that each code in `caught` stands for.
    factors, factor_slopes
        As `Recording.factors` gives them. A path starts from the factors of its first record.
    scores : (blocks or 1, M * C, PATH_LANES), or no blocks
        Has the derivatives with respect to the coefficients added to it.
    of_records : (blocks, PATH_LANES, H)
        With `scores`, has the derivatives with respect to the recording's parameters added to it.
    reached : (slots, S + 1, PATH_LANES), or no slots
        Receives the probability of each living state after each slot, and of having been caught.
    """
    (moves, columns), living = coefficients.shape, factors.shape[1]
    size, cells = living + 1, len(entries)
    longest = 0
    for block in range(len(start)):
        longest = max(longest, firsts[block + 1] - firsts[block])
    flows, slopes = _scratch(longest * moves), _scratch(longest * moves)
    # Each piece's `I + A / s`, and then the derivatives with respect to it.
    steps, state, spare = _scratch(longest * cells), _scratch(size), _scratch(size)
    sums, powers, poisson = _scratch(0), _scratch(0), np.empty(0)
    scales, terms = np.empty(longest), np.zeros(longest + 1, np.int64)
    # For the start and each piece: the state probabilities after its record, and their divisor.
    filtered, divisors = (
        np.empty((longest + 1, living, PATH_LANES)),
        np.empty((longest + 1, PATH_LANES)),
    )
    logs, total = np.empty(PATH_LANES), 0.0

    for block in range(len(start)):
        first, slots = firsts[block], firsts[block + 1] - firsts[block]
        # Until the piece in which some lane may die, nobody has been caught.
        is_recorded, first_fatal = False, slots
        for piece in range(slots - 1, -1, -1):
            is_fatal = False
            for lane in range(PATH_LANES):
                is_recorded |= records[first + piece, lane] >= 0
                is_fatal |= caught[first + piece, lane] >= 0
            first_fatal = piece if is_fatal else first_fatal
            for m in range(moves):
                predictor = spread(0.0)
                for c in range(columns):
                    predictor += coefficients[m, c] * load(x, (first + piece) * columns + c)
                store(flows, piece * moves + m, exp(predictor, -700.0, LARGEST_LOG))
            if embedded:
                _to_probabilities(flows, piece * moves, entries, spare)

        for piece in range(slots):
            row = piece * cells
            for i in range(size):
                store(steps, row + i, spread(0.0))
            for m in range(moves):
                i, j = entries[size + m, 0], entries[size + m, 2]
                rate = _blend(flows, piece * moves + m, partner[first + piece] * moves)
                moved = where_above(0.0, rate, 0.0, rate) * load(widths, first + piece)
                store(steps, row + size + m, moved)
                store(steps, row + i, load(steps, row + i) + moved)
                for lane in range(PATH_LANES if j >= living and piece >= first_fatal else 0):
                    steps[row + size + m, lane] *= catches[caught[first + piece, lane], j]
            scale, count = 1.0, 2
            if not single[first + piece]:
                exits = spread(1e-8)
                for i in range(row, row + living):
                    exits = where_above(exits, load(steps, i), exits, load(steps, i))
                scale = largest(exits)
                if not scale < MOST_MOVES:
                    return -math.inf
                # The extra terms are for a rare end that takes a move through every state.
                count = _terms_needed(scale) + living - 1
            for cell in range(cells):
                share = load(steps, row + cell) * (1 / scale)
                store(steps, row + cell, 1.0 - share if cell < size else share)
            scales[piece], terms[piece + 1] = scale, terms[piece] + count
        if terms[slots] > len(poisson):
            poisson = np.empty(2 * terms[slots])
            sums, powers = _scratch(len(poisson) * size), _scratch(len(poisson) * size)

        is_plain = not (len(tilts) or len(reached) or of_records.size)
        for i in range(living):
            for lane in range(PATH_LANES):
                factor = factors[start[block, lane], i] if is_plain else 1.0
                state[i, lane] = tilts[block, lane, i] if len(tilts) else factor
        store(state, living, spread(0.0))
        store(logs, 0, spread(0.0))
        if not is_plain:
            _record(state, start[block], factors, filtered[0], divisors[0], logs)
        for piece in range(slots):
            low, high, rows = terms[piece], terms[piece + 1], living + (piece >= first_fatal)
            if single[first + piece]:
                poisson[low], poisson[low + 1] = 0.0, 1.0
            else:
                _fill_poisson(poisson, low, high, scales[piece])
            for c in range(columns):
                for lane in range(0, PATH_LANES, LANES):
                    prefetch(x, ((first + slots + piece) * columns + c) * PATH_LANES + lane)
            _forward(state, rows, sums, poisson, low, high, steps, piece * cells, links)
            for i in range(size if len(reached) else 0):
                store(reached, (first + piece) * size + i, load(state, i))
            if is_recorded:
                _record(
                    state,
                    records[first + piece],
                    factors,
                    filtered[piece + 1],
                    divisors[piece + 1],
                    logs,
                )

        # From here `state` holds the derivatives with respect to the probabilities that it held.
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
        if not len(scores):
            continue
        for piece in range(slots - 1, -1, -1):
            low, high, rows = terms[piece], terms[piece + 1], living + (piece >= first_fatal)
            slot, row = first + piece, piece * cells
            if is_recorded:
                _record_back(
                    state,
                    records[slot],
                    factors,
                    factor_slopes,
                    filtered[piece + 1],
                    divisors[piece + 1],
                    of_records[block],
                )
            _backward(state, rows, sums, powers, poisson, low, high, steps, row, entries, links)
            for m in range(moves):
                i, j = entries[size + m, 0], entries[size + m, 2]
                for lane in range(PATH_LANES if j >= living and piece >= first_fatal else 0):
                    steps[row + size + m, lane] *= catches[caught[slot, lane], j]
                net = (load(steps, row + size + m) - load(steps, row + i)) * load(widths, slot)
                rate = _blend(flows, piece * moves + m, partner[slot] * moves)
                net = where_above(rate, 0.0, net * (1 / scales[piece]), 0.0)
                store(slopes, piece * moves + m, net)
        if of_records.size:
            _record_back(
                state,
                start[block],
                factors,
                factor_slopes,
                filtered[0],
                divisors[0],
                of_records[block],
            )

        for piece in range(slots if embedded else 0):
            _through_probabilities(slopes, flows, piece * moves, entries, spare)
        for piece in range(slots):
            for row in range(piece * moves, (piece + 1) * moves):
                own = _blend(slopes, row, partner[first + piece] * moves)
                store(flows, row, own * load(flows, row))
        for m in range(moves):
            for c in range(columns):
                row = (min(block, len(scores) - 1) * moves + m) * columns + c
                score = load(scores, row)
                for piece in range(slots):
                    score += load(flows, piece * moves + m) * load(x, (first + piece) * columns + c)
                store(scores, row, score)
    return total


@_compile
def move_lanes(
    old: tuple[Floats, Floats, Ints, Ints],
    new: tuple[Floats, Floats, Ints, Ints],
    old_firsts: Ints,
    new_firsts: Ints,
    has_instant: Bools,
    lanes: Ints,
) -> None:
    """Copy some `lanes` of a batch's `x`, `widths`, `caught` and `records` side by side.

    `lanes` (blocks, PATH_LANES) rise, so a block that has an instant has one in its last lane.
    """
    x, widths, caught, records = old[0].ravel(), old[1].ravel(), old[2].ravel(), old[3].ravel()
    columns = old[0].shape[1]
    # Indices without a sign need no check.
    cells, rows = np.empty(PATH_LANES, np.uint64), np.empty(PATH_LANES, np.uint64)
    is_real = np.empty(PATH_LANES, np.bool_)
    for into in range(len(lanes)):
        for to in range(new_firsts[into], new_firsts[into + 1]):
            is_instant = (
                to == new_firsts[into + 1] - 1 and has_instant[lanes[into, -1] // PATH_LANES]
            )
            for side in range(PATH_LANES):
                block, lane = divmod(lanes[into, side], PATH_LANES)
                last = old_firsts[block + 1] - 1
                slot = last if is_instant else old_firsts[block] + to - new_firsts[into]
                is_real[side] = (
                    has_instant[block] if is_instant else slot <= last - has_instant[block]
                )
                cells[side] = min(slot, last) * PATH_LANES + lane
                rows[side] = min(slot, last) * columns * PATH_LANES + lane
            for side in range(PATH_LANES):
                new[1][to, side] = widths[cells[side]] if is_real[side] else 0.0
                new[2][to, side] = caught[cells[side]] if is_real[side] else UNKNOWN_END
                new[3][to, side] = records[cells[side]] if is_real[side] else NO_RECORD
            for c in range(columns):
                for side in range(PATH_LANES):
                    new[0][to, c, side] = x[rows[side] + np.uint64(c * PATH_LANES)]


@_inline
def _blend(values: Floats, row: int, to_partner: int) -> Any:
    """The linear part of `AgeSteps.rates`. It is symmetric, and so serves derivatives too."""
    own = load(values, row)
    return own + OVERSHOOT * (own - load(values, row + to_partner))


@_inline
def _to_probabilities(flows: Floats, row: int, entries: Ints, totals: Floats) -> None:
    """Turn the odds against staying, from `row` of `flows` on, into probabilities."""
    size = len(totals)
    for i in range(size):
        store(totals, i, spread(1.0))
    for m in range(len(entries) - size):
        i = entries[size + m, 0]
        store(totals, i, load(totals, i) + load(flows, row + m))
    for m in range(len(entries) - size):
        store(flows, row + m, load(flows, row + m) / load(totals, entries[size + m, 0]))


@_inline
def _through_probabilities(
    slopes: Floats, flows: Floats, row: int, entries: Ints, totals: Floats
) -> None:
    """Take from each move's derivative what it costs the other moves from its origin."""
    size = len(totals)
    for i in range(size):
        store(totals, i, spread(0.0))
    for m in range(len(entries) - size):
        i = entries[size + m, 0]
        store(totals, i, load(totals, i) + load(slopes, row + m) * load(flows, row + m))
    for m in range(len(entries) - size):
        store(slopes, row + m, load(slopes, row + m) - load(totals, entries[size + m, 0]))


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
def _scratch(rows: int) -> Floats:
    return aligned(rows, PATH_LANES)


@_inline
def _terms_needed(mean: float) -> int:
    """Count Poisson terms until they are negligible beside the one at the mode."""
    count, term = int(mean) + 1, 1.0
    while term > NEGLIGIBLE:
        term *= mean / count
        count += 1
    return count


@_inline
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


@_inline
def _forward(
    state: Floats,
    rows: int,
    sums: Floats,
    poisson: Floats,
    low: int,
    high: int,
    steps: Floats,
    step: int,
    links: Ints,
) -> None:
    """Carry some `rows` of `state` across a piece by Horner's rule, and keep its partial `sums`."""
    size = len(state)
    for j in range(rows):
        store(sums, (high - 1) * size + j, poisson[high - 1] * load(state, j))
    for k in range(high - 2, low - 1, -1):
        for j in range(rows):
            total = poisson[k] * load(state, j)
            for link in range(1, links[INTO, j, 0, 1] + 1):
                cell, i = links[INTO, j, link, 0], links[INTO, j, link, 1]
                total += load(steps, step + cell) * load(sums, (k + 1) * size + i)
            store(sums, k * size + j, total)
    for j in range(rows):
        store(state, j, load(sums, low * size + j))


@_inline
def _backward(
    state: Floats,
    rows: int,
    sums: Floats,
    powers: Floats,
    poisson: Floats,
    low: int,
    high: int,
    steps: Floats,
    step: int,
    entries: Ints,
    links: Ints,
) -> None:
    """Carry the derivatives in `state` back across a piece, and leave its own in `steps`."""
    size, count = len(state), high - low
    for i in range(rows):
        store(powers, i, load(state, i))
    for k in range(1, count):
        for i in range(rows):
            total = spread(0.0)
            for link in range(1, links[OUT_OF, i, 0, rows - size + 1] + 1):
                cell, j = links[OUT_OF, i, link, 0], links[OUT_OF, i, link, 1]
                total += load(steps, step + cell) * load(powers, (k - 1) * size + j)
            store(powers, k * size + i, total)
    for i in range(rows):
        total = spread(0.0)
        for k in range(count):
            total += poisson[low + k] * load(powers, k * size + i)
        store(state, i, total)
    for cell in range(len(entries)):
        i, j, total = entries[cell, 0], entries[cell, 1], spread(0.0)
        for k in range(count - 1 if j < rows else 0):
            total += load(sums, (low + k + 1) * size + i) * load(powers, k * size + j)
        store(steps, step + cell, total)
