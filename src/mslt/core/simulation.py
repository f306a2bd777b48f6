"""Individual life histories drawn from a chain. The loop runs compiled or as it stands, alike."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core import parallel, recursion
from mslt.core.chains import Chain
from mslt.core.compiling import compiler
from mslt.core.pieces import Continuous, Discrete, Linear, Piece, flows_of, join
from mslt.core.schedules import staying

CENSORED = -1
CONTINUOUS, ONCE, REPEATED = range(3)
# A move at the very start of a step is seen only after it: a panel's wave there finds the origin.
INSTANT = 1e-6
# So many people's spells stay in the processor's cache.
BATCH = 512
# Uniform numbers come as whole numbers of 32 bits, which take half the time to make.
UNIT = 2.0**-32
SPELLS_PER_TASK = 100_000
# No allowance of hazard is ever this large, so it can stand in for a move that is certain.
CERTAIN = 100.0
GUIDE_POINTS = 4096
# Keeps these streams apart from those of draws made with the same seed.
STREAM = 2**31
# An interpreted step takes about as long as NumPy needs for this many matrix cells.
CELLS_PER_STEP = 8


class Rules(NamedTuple):
    """One table, by step and cell, in the form that the kernel reads.

    Attributes
    ----------
    bounds : (steps + 1,)
        The age at which each step starts, and the last ends.
    hazards : (steps, C)
        Minus the log of the probability of no move; in an open continuous interval, per year.
    choices, timing : (steps, C, C + K)
        The cumulative probability of each destination, and the years into the step of that move.
    again : (steps, C)
        The hazard of moving on at once, which only the linear method has.
    states : (C + K + 1,)
        The state of each column, and then CENSORED.
    passed : (steps + 1, C)
        The hazard before each step.
    guide : (C, points)
        The step reached by each multiple of 1 / `scale` in `passed`. It saves searching, and has
        no points where cells age.
    """

    kinds: Ints
    bounds: Floats
    hazards: Floats
    choices: Floats
    timing: Floats
    again: Floats
    ageing: Ints
    states: Ints
    passed: Floats
    guide: Ints
    scale: Floats


class SimulatedSpells(NamedTuple):
    """Stays in order, by person.

    `seen` is the first age at which a panel would find the move made; it is empty unless asked for.
    """

    person: Ints
    origin: Ints
    destination: Ints
    start: Floats
    end: Floats
    seen: Floats

    def rows(self, span: slice) -> "SimulatedSpells":
        return SimulatedSpells._make(column[span] for column in self)


def live(
    rules: Rules,
    start: Floats,
    first: int,
    people: tuple[int, int],
    picks: Ints,
    spells: SimulatedSpells,
) -> int:
    """Fill `spells` with the lives of a range of `people`. Return their number, or -1 if too many.

    Each person takes one of the uniform `picks` to be born. Each spell takes a later one, and one
    of the logarithms of uniform numbers that `spells.end` holds until rows are written over them.

    A batch of people wait in a queue, which each rejoins after a move. Neighbouring turns then do
    not depend on each other, so the processor overlaps them, and a death needs no branch.
    """
    kinds, bounds, hazards, choices, timing, again, ageing, states, passed, guide, scale = rules
    persons, origins, destinations, starts, ends, sightings = spells
    steps, size, columns = choices.shape
    closed = steps - (kinds[-1] == REPEATED or np.isinf(bounds[-1]))
    everyone, points, drawn, used = people[1] - people[0], guide.shape[1], 0, 0
    births, picks = picks[:everyone], picks[everyone:]
    # Unsigned numbers, and `max` with 0, spare compiled code its checks for negative indices.
    room = len(ends) + BATCH
    who, cells, at = np.empty(room, np.uint16), np.empty(room, np.uint32), np.empty(room, np.uint32)
    moved, spents, targets = np.empty(room, np.bool_), np.empty(room), np.empty(room, np.uint32)
    began, ended, sighted = np.empty(room), np.empty(room), np.empty(room)
    places, order = np.empty(BATCH, np.uint32), np.empty(room, np.uint32)
    for batch in range(0, everyone, BATCH):
        turn, tail = 0, min(BATCH, everyone - batch)
        places[:] = 0
        for person in range(tail):
            count = 0
            for other in range(size - 1):
                count += births[batch + person] * UNIT >= start[other]
            who[person], cells[person], at[person] = person, count, first
            moved[person], spents[person], began[person] = False, 0.0, bounds[first]
        while turn < tail:
            if drawn == len(ends):
                return -1
            turn, drawn, tail = max(turn, 0), max(drawn, 0), max(tail, 0)
            cell, step, has_moved = cells[turn], at[turn], moved[turn]
            # How far into the step the person is: in hazard, or in years in the open interval.
            spent, now, seen = spents[turn], began[turn], sighted[turn]
            left, pick = -ends[drawn], picks[drawn] * UNIT
            drawn += 1
            if has_moved and left >= again[step, cell]:
                left -= again[step, cell]
                cell, step, has_moved = ageing[step, cell], np.uint32(step + 1), False
            if step < closed and not has_moved:
                left, spent = left + spent, 0.0
                if points:
                    total = passed[step, cell] + left
                    point = np.uint32(min(total * scale[cell], points - 1))
                    step = max(step, guide[cell, point])
                    left = total - passed[step, cell]
                while step < closed and left >= hazards[step, cell]:
                    left -= hazards[step, cell]
                    cell, step = ageing[step, cell], np.uint32(step + 1)

            if step == steps:
                now, seen, target = bounds[step], np.inf, np.uint32(columns)
            else:
                count = 0
                for other in range(columns - 1):
                    count += pick >= choices[step, cell, other]
                target = np.uint32(count)
                begin, width = bounds[step], bounds[step + 1] - bounds[step]
                if kinds[step] == CONTINUOUS and step < closed:
                    share = left / hazards[step, cell]
                    now = seen = begin + share * width
                    spent = share * hazards[step, min(target, np.uint32(size - 1))]
                elif kinds[step] == CONTINUOUS:
                    spent += left / hazards[step, cell]
                    now = seen = begin + spent
                elif not has_moved:
                    if kinds[step] == REPEATED:
                        begin += spent + width * np.floor(left / hazards[step, cell])
                        spent = begin + width - bounds[step]
                        if target == ageing[step, cell]:
                            cells[turn], at[turn] = target, step
                            moved[turn], spents[turn] = False, spent
                            continue
                    now, has_moved = begin + timing[step, cell, target], kinds[step] == ONCE
                    seen = min(max(now, begin + INSTANT), begin + width)
            person = who[turn]
            targets[turn], ended[turn], sighted[turn] = target, now, seen
            places[person] += 1
            who[tail], cells[tail], at[tail], moved[tail] = person, target, step, has_moved
            spents[tail], began[tail], sighted[tail] = spent, now, seen
            turn, tail = turn + 1, tail + int(target < size)

        # A counting sort by person.
        count = 0
        for person in range(BATCH):
            places[person], count = count, count + int(places[person])
        for turn in range(tail):
            place = places[who[turn]]
            order[place], places[who[turn]] = turn, place + 1
        for place in range(tail):
            row, spell = max(used + place, 0), order[place]
            persons[row] = people[0] + batch + int(who[spell])
            origins[row], destinations[row] = states[cells[spell]], states[targets[spell]]
            starts[row], ends[row] = began[spell], ended[spell]
            if len(sightings):
                sightings[row] = sighted[spell]
        used += tail
    return used


@dataclass(frozen=True)
class Lives:
    """People to simulate from step `first`, spread over the cells as `start` (C,) is."""

    rules: Rules
    start: Floats
    first: int
    people: range
    spells_each: float


def rules_of(chain: Chain, states: int, first_age: float) -> Rules:
    """Prepare a chain that holds one table."""
    pieces = [part for piece in chain.pieces for part in _without_negative_rates(piece)]
    parts = zip(*map(_piece_rules, pieces), strict=True)
    kinds, hazards, flows, timing, again = (np.concatenate(part) for part in parts)
    totals = np.cumsum(flows, axis=-1)
    exits = totals[..., -1:]
    passed = np.vstack([np.zeros(chain.size), np.cumsum(hazards.clip(max=CERTAIN), axis=0)])
    closed = passed[: len(passed) - chain.is_open]
    scale = GUIDE_POINTS / closed[-1].clip(1e-6, CERTAIN)
    points = np.arange(GUIDE_POINTS if chain.ageing is None else 0)
    guide = [np.searchsorted(h[1:], points / s) for h, s in zip(closed.T, scale, strict=True)]
    unaged = np.tile(np.arange(chain.size), (len(kinds), 1))
    return Rules(
        kinds,
        first_age + np.append(0.0, np.cumsum(chain.widths)),
        hazards,
        np.divide(totals, exits, out=np.ones(flows.shape), where=exits > 0),
        timing,
        again,
        np.array(unaged if chain.ageing is None else chain.ageing, dtype=np.uint32),
        np.append(chain.column_states(states), CENSORED).astype(np.int64),
        passed,
        np.array(guide, dtype=np.uint32),
        scale,
    )


def expected_spells(chain: Chain, start: Floats, first: int) -> float:
    """Return about how many spells a life has."""
    steps = chain.intervals()
    moves = join([_moves(piece) for piece in chain.pieces]).sum(axis=-1, keepdims=True)
    ahead = recursion.backward(steps.p, steps.at_risk @ moves)[..., first, :, 0]
    return 1 + float((ahead @ start).sum())


def simulate(cohorts: Sequence[Lives], seed: int, jobs: int | None, seen: bool) -> SimulatedSpells:
    """Return the spells of all the cohorts, with their `seen` ages if asked.

    People are cut into tasks by their number alone. Each task fills its own stretch of the result,
    which is then closed up, so the spells are only ever held once.
    """
    work = sum(len(c.people) * (len(c.rules.kinds) + c.spells_each) for c in cohorts)
    kernel = _compiled() if parallel.worth_compiling(int(work * CELLS_PER_STEP)) else live
    tasks = [
        replace(lives, people=lives.people[part])
        for lives in cohorts
        for part in parallel.spans(len(lives.people), ceil(SPELLS_PER_TASK / lives.spells_each))
    ]
    rooms = [int(1.04 * task.spells_each * len(task.people)) + 100 for task in tasks]
    places = np.append(0, np.cumsum(rooms))
    shared = _empty(int(places[-1]), seen)
    stops: dict[int, int] = {}

    def run(index: int) -> SimulatedSpells:
        # A task that starts after the one before has finished follows it without a gap.
        task, begin = tasks[index], stops.get(index - 1, int(places[index]))
        own = shared.rows(slice(begin, begin + rooms[index]))
        start, people = np.cumsum(task.start.clip(min=0.0)), (task.people.start, task.people.stop)
        while True:
            # A stream each, so that a task given more room lives the same lives.
            waits, uniform = (_stream(seed, task.people.start, use) for use in range(2))
            np.log(waits.random(out=own.end), out=own.end)
            picks = uniform.bit_generator.random_raw((len(task.people) + len(own.end) + 1) // 2)
            used = kernel(task.rules, start / start[-1], task.first, people, picks.view("u4"), own)
            if used >= 0:
                stops[index] = begin + min(used, rooms[index])
                return own.rows(slice(used))
            own = _empty(2 * len(own.person), seen)

    parts = parallel.map_threads(run, range(len(tasks)), jobs)
    if any(len(part.person) > room for part, room in zip(parts, rooms, strict=True)):
        return SimulatedSpells(*map(np.concatenate, zip(*parts, strict=True)))

    def close_up(column: int) -> Any:
        end = 0
        for part in parts:
            shared[column][end : end + len(part[column])] = part[column]
            end += len(part[column])
        return shared[column][:end]

    return SimulatedSpells(*parallel.map_threads(close_up, range(len(shared)), jobs))


def waves_seen(spells: SimulatedSpells, waves: Floats, living: int) -> tuple[Ints, Ints, Ints]:
    """Return the person, wave and state of each row of a panel that follows `spells`.

    Those who are absorbed have one more row, at the next wave.
    """
    stop = np.searchsorted(waves, spells.seen - INSTANT / 10)
    begin = np.where(np.diff(spells.person, prepend=-1) == 0, np.roll(stop, 1), 0)
    rows = stop - begin + ((spells.destination >= living) & (stop < len(waves)))
    spell = np.repeat(np.arange(len(rows)), rows)
    wave = np.arange(len(spell)) - (np.cumsum(rows) - rows - begin)[spell]
    state = np.where(wave < stop[spell], spells.origin[spell], spells.destination[spell])
    return spells.person[spell], wave, state


def _moves(piece: Piece) -> Floats:
    """Return the flows that end a spell. A rate on the diagonal restarts a duration."""
    flows = flows_of(piece)
    return flows * (1 - staying(flows)) if isinstance(piece, Discrete) else flows


def _stream(seed: int, *key: int) -> "np.random.Generator":
    """Return a task's stream, from the fastest of NumPy's generators."""
    entropy = np.random.SeedSequence(seed, spawn_key=(STREAM, *key))
    return np.random.Generator(np.random.SFC64(entropy))


def _empty(rows: int, seen: bool) -> SimulatedSpells:
    states = np.empty(rows, dtype=np.int16), np.empty(rows, dtype=np.int16)
    ages = np.empty(rows), np.empty(rows), np.empty(rows * seen)
    return SimulatedSpells(np.empty(rows, dtype=np.int64), *states, *ages)


def _without_negative_rates(piece: Piece) -> Iterator[Piece]:
    """Turn each closed interval that has a negative rate into one step with its probabilities."""
    if isinstance(piece, Discrete) or (piece.rates >= 0).all():
        yield piece
        return
    for age, width in enumerate(piece.widths):
        one = slice(age, age + 1)
        part = replace(piece, rates=piece.rates[..., one, :, :], widths=piece.widths[one])
        if isinstance(part, Linear):
            part = replace(part, ax=part.ax[..., one, :])
        if (part.rates > -1e-12).all() or np.isinf(width):
            yield part
        else:
            step = part.intervals()
            probabilities = np.concatenate([step.p, step.absorbed], axis=-1)
            yield Discrete(probabilities, part.widths, np.full((1, 1, 1), width / 2))


def _piece_rules(piece: Piece) -> tuple[Ints, Floats, Floats, Floats, Floats]:
    flows = _moves(piece)
    flows = flows.reshape(flows.shape[-3:]).clip(min=0.0)
    exits, n = flows.sum(axis=-1), piece.widths[:, None]
    kinds, again = np.full(len(n), ONCE, dtype=np.int64), np.zeros(exits.shape)
    if isinstance(piece, Continuous):
        kinds[:] = CONTINUOUS
        return kinds, exits * np.where(np.isinf(n), 1.0, n), flows, np.zeros(flows.shape), again
    if isinstance(piece, Linear):
        early = piece.ax.reshape(piece.ax.shape[-2:])
        timing, again = early[..., None], np.log1p((n - early) * exits)
        stays = (1 - early * exits) * np.exp(-again)
    else:
        timing, stays = piece.timing.reshape(piece.timing.shape[-3:]), 1 - exits
        kinds[-1] = REPEATED if piece.repeats else ONCE
    with np.errstate(divide="ignore"):
        hazards = -np.log(stays.clip(min=0.0))
    return kinds, hazards, flows, timing + np.zeros(flows.shape), again


@cache
def _compiled() -> Callable[..., int]:
    return compiler(nogil=True, error_model="numpy")(live)
