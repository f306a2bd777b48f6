"""The loop that lives simulated lives. It runs compiled or as it stands, with the same results."""

from typing import NamedTuple

import numpy as np

from mslt.arrays import Floats, Ints

CENSORED = -1
CONTINUOUS, ONCE, REPEATED = range(3)
# A move at the very start of a step is seen only after it: a panel's wave there finds the origin.
INSTANT = 1e-6
# So many people's spells stay in the processor's cache.
BATCH = 512
# Uniform numbers come as whole numbers of 32 bits, which take half the time to make.
UNIT = 2.0**-32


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
