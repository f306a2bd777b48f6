"""Individual life histories drawn from a chain.

A person carries an exponential allowance of hazard and moves when it runs out, so a life costs
two random numbers for each move, however many intervals it crosses.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core import parallel, recursion
from mslt.core.chains import Chain
from mslt.core.pieces import Continuous, Linear, Piece, flows_of
from mslt.core.schedules import staying

CENSORED = -1
CONTINUOUS, ONCE, REPEATED = range(3)
# A move at the very start of a step is seen only after it: a panel's wave there finds the origin.
INSTANT = 1e-6
PEOPLE_PER_TASK = 25_000
MOVES_PER_TASK = 1_000_000
# An interpreted step takes about as long as NumPy needs for this many matrix cells.
CELLS_PER_STEP = 8


class Rules(NamedTuple):
    """One table, by step and cell, in the form that the kernel reads.

    Attributes
    ----------
    bounds : (steps + 1,)
    hazards : (steps, C)
        Minus the log of the chance of no move; in an open continuous interval, per year.
    choices, timing : (steps, C, C + K)
        The cumulative chance of each destination, and the years into the step of that move.
    again : (steps, C)
        The chance of moving on at once, which only the linear method has.
    states : (C + K,)
    """

    kinds: Ints
    bounds: Floats
    hazards: Floats
    choices: Floats
    timing: Floats
    again: Floats
    ageing: Ints
    states: Ints


class Spells(NamedTuple):
    """Stays in order, by person. Times are years since the table's first age.

    `seen` is the first time at which a panel would find the move made.
    """

    person: Ints
    origin: Ints
    destination: Ints
    start: Floats
    end: Floats
    seen: Floats


@dataclass(frozen=True)
class Lives:
    """People to simulate from step `first`, spread over the cells as `start` (C,) is."""

    rules: Rules
    start: Floats
    first: int
    people: range
    spells_each: float
    seed: tuple[int, ...]
    compiled: bool


def rules_of(chain: Chain, states: int) -> Rules:
    """Prepare a chain that holds one table. Negative flows count as zero."""
    parts = zip(*(_piece_rules(piece) for piece in chain.pieces), strict=True)
    kinds, hazards, flows, timing, again = (np.concatenate(part) for part in parts)
    totals = np.cumsum(flows, axis=-1)
    choices = np.divide(
        totals, totals[..., -1:], out=np.ones(flows.shape), where=totals[..., -1:] > 0
    )
    unaged = np.tile(np.arange(chain.size), (len(kinds), 1))
    return Rules(
        kinds,
        np.append(0.0, np.cumsum(chain.widths)),
        hazards,
        choices,
        timing,
        again,
        unaged if chain.ageing is None else np.array(chain.ageing, dtype=np.int64),
        chain.column_states(states).astype(np.int64),
    )


def expected_spells(chain: Chain, start: Floats, first: int) -> float:
    """Return about how many spells a life has."""
    steps = chain.intervals()
    moves = (steps.flows * (1 - staying(steps.flows))).sum(axis=-1, keepdims=True)
    ahead = recursion.backward(steps.p, steps.at_risk @ moves)[..., first, :, 0]
    return 1 + float((ahead @ start).sum())


def plan(
    rules: Rules,
    start: Floats,
    first: int,
    people: range,
    spells_each: float,
    seed: tuple[int, ...],
) -> list[Lives]:
    """Cut the people of one table into tasks, by their number alone."""
    size = max(1, min(PEOPLE_PER_TASK, int(MOVES_PER_TASK / spells_each)))
    work = len(people) * (len(rules.kinds) + spells_each) * CELLS_PER_STEP
    compiled = parallel.worth_compiling(int(work))
    return [
        Lives(rules, start, first, people[part], spells_each, (*seed, part.start), compiled)
        for part in parallel.spans(len(people), size)
    ]


def simulate(lives: Lives) -> Spells:
    """Return the spells of one task."""
    kernel = _compiled() if lives.compiled else _live
    start = np.cumsum(lives.start.clip(min=0.0))
    room = int(1.1 * lives.spells_each * len(lives.people)) + 100
    while True:
        labels, times = np.empty((3, room), dtype=np.int64), np.empty((3, room))
        random, people = parallel.generator(*lives.seed), lives.people
        used = kernel(
            lives.rules,
            start / start[-1],
            lives.first,
            people.start,
            people.stop,
            random,
            labels,
            times,
        )
        if used >= 0:
            return Spells(*labels[:, :used], *times[:, :used])
        room *= 2


def waves_seen(spells: Spells, waves: Floats, living: int) -> tuple[Ints, Ints, Ints]:
    """Return the person, wave and state of each row of a panel that follows `spells`.

    Those who are absorbed have one more row, at the next wave.
    """
    stop = np.searchsorted(waves, spells.seen - INSTANT / 10)
    stop[spells.destination == CENSORED] = len(waves)
    begin = np.where(np.diff(spells.person, prepend=-1) == 0, np.roll(stop, 1), 0)
    rows = stop - begin + ((spells.destination >= living) & (stop < len(waves)))
    spell = np.repeat(np.arange(len(rows)), rows)
    wave = np.arange(len(spell)) - (np.cumsum(rows) - rows - begin)[spell]
    state = np.where(wave < stop[spell], spells.origin[spell], spells.destination[spell])
    return spells.person[spell], wave, state


def _piece_rules(piece: Piece) -> tuple[Ints, Floats, Floats, Floats, Floats]:
    flows = flows_of(piece)
    flows = flows.reshape(flows.shape[-3:]).clip(min=0.0) * (1 - staying(flows))
    exits, n = flows.sum(axis=-1), piece.widths[:, None]
    kinds, again = np.full(len(n), ONCE, dtype=np.int64), np.zeros(exits.shape)
    if isinstance(piece, Continuous):
        kinds[:] = CONTINUOUS
        return kinds, exits * np.where(np.isinf(n), 1.0, n), flows, np.zeros(flows.shape), again
    if isinstance(piece, Linear):
        early = piece.ax.reshape(piece.ax.shape[-2:])
        timing, again = early[..., None], 1 - 1 / (1 + (n - early) * exits)
        stays = (1 - early * exits) * (1 - again)
    else:
        timing, stays = piece.timing.reshape(piece.timing.shape[-3:]), 1 - exits
        kinds[-1] = REPEATED if piece.repeats else ONCE
    with np.errstate(divide="ignore"):
        hazards = -np.log(stays.clip(min=0.0))
    return kinds, hazards, flows, timing + np.zeros(flows.shape), again


@cache
def _compiled() -> Callable[..., int]:
    from numba import njit

    return njit(cache=True, nogil=True, error_model="numpy")(_live)


def _live(
    rules: Rules,
    start: Floats,
    first: int,
    first_person: int,
    end_person: int,
    random: "np.random.Generator",
    labels: Ints,
    times: Floats,
) -> int:
    """Fill `labels` and `times` with the rows of `Spells`. Return their number, or -1 if full."""
    kinds, bounds, hazards, choices, timing, again, ageing, states = rules
    steps, size = hazards.shape
    last, room, used = steps - 1, labels.shape[1], 0
    endless = kinds[last] == REPEATED or np.isinf(bounds[steps])
    closed = last if endless else steps
    for person in range(first_person, end_person):
        cell, draw = 0, random.random()
        for other in range(size - 1):
            cell += draw >= start[other]
        step, entered = first, bounds[first]
        # How far into the step the person is: in hazard, or in years once in the open interval.
        spent, hurried, now, seen = 0.0, False, 0.0, 0.0
        while cell < size:
            left = 0.0
            if not hurried:
                left = random.standard_exponential()
                if step < closed:
                    left += spent
                    while step < closed and left >= hazards[step, cell]:
                        left -= hazards[step, cell]
                        cell = ageing[step, cell]
                        step += 1
                    spent = 0.0
            if used == room:
                return -1
            labels[0, used], labels[1, used], times[0, used] = person, states[cell], entered
            if step == steps:
                labels[2, used], times[1, used], times[2, used] = CENSORED, bounds[step], np.inf
                used += 1
                break

            target, draw = 0, random.random()
            for other in range(len(states) - 1):
                target += draw >= choices[step, cell, other]
            begin, width, moved = bounds[step], bounds[step + 1] - bounds[step], True
            if kinds[step] == CONTINUOUS:
                if step < closed:
                    share = left / hazards[step, cell]
                    now = seen = begin + share * width
                    spent = share * hazards[step, min(target, size - 1)]
                else:
                    spent += left / hazards[step, cell]
                    now = seen = begin + spent
            else:
                if kinds[step] == REPEATED:
                    begin += spent + width * np.floor(left / hazards[step, cell])
                    spent = begin + width - bounds[step]
                    moved = target != ageing[step, cell]
                if not hurried:
                    now = begin + timing[step, cell, target]
                    seen = min(max(now, begin + INSTANT), begin + width)
            if moved:
                labels[2, used], times[1, used], times[2, used] = states[target], now, seen
                used += 1
                entered = now
            cell = target
            if kinds[step] == ONCE and cell < size:
                hurried = again[step, cell] > 0 and random.random() < again[step, cell]
                if not hurried:
                    cell = ageing[step, cell]
                    step += 1
    return used
