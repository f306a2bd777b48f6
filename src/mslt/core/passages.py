"""Events that happen at most once in a life: the first entry, the last exit, and death.

Each is the first departure from the leading cells of a rewired chain, so one computation gives
the probability, the moments of the age and the distribution by age of all three.
"""

from dataclasses import dataclass

import numpy as np

from mslt.arrays import Bools, Floats, Ints
from mslt.core import recursion
from mslt.core.chains import Chain
from mslt.core.moments import Payments, moments


@dataclass(frozen=True)
class Passage:
    """M kinds of one event.

    Attributes
    ----------
    waiting
        The cells of the table's chain in which the event may lie ahead. They lead `chain`.
    final : (columns of `chain`, M)
        1 where a life that ends there has had the event.
    """

    chain: Chain
    waiting: Ints
    final: Floats

    def probabilities(self, at: Ints) -> Floats:
        """Return the probability (..., len(at), waiting, M) that the event lies ahead."""
        return recursion.backward(*self._by_step())[..., at, :, :]

    def waits(self, at: Ints) -> Floats:
        """Return moments 0 to 2 (3, ..., len(at), waiting, M) of the years lived before it."""
        clock = np.zeros((1, self.chain.size, self.final.shape[-1]))
        clock[:, : len(self.waiting)] = 1.0
        return moments(self.chain, Payments(clock), 2, at, self.final)[..., : len(self.waiting), :]

    def by_age(self, starts: Floats, at: Ints, shown: Ints) -> Floats:
        """Return its probability (..., len(at), B, len(shown), M) by interval, from `starts`."""
        return recursion.gains_by_age(*self._by_step(), starts, at, shown)

    def _by_step(self) -> tuple[Floats, Floats]:
        """Return the probabilities, in each step, of waiting on and of having the event."""
        steps, first, size = self.chain.intervals(), len(self.waiting), self.chain.size
        ended = steps.absorbed @ self.final[size:]
        if size > first:
            ended[..., -1, :, :] += steps.p[..., -1, :, :] @ self.final[:size]
            kept = recursion.backward(steps.p[..., first:, first:], ended[..., first:, :])
            ended[..., :-1, :first, :] += steps.p[..., :-1, :first, first:] @ kept[..., 1:, :, :]
        return steps.p[..., :first, :first], ended[..., :first, :]


def first_entry(chain: Chain, inside: Bools) -> Passage:
    """The first move into the cells `inside` (C,), which are made to absorb."""
    outside, targets = np.flatnonzero(~inside), np.flatnonzero(inside)
    columns = np.concatenate([outside, targets, np.arange(chain.size, chain.columns)])
    final = np.isin(columns, targets)[:, None].astype(float)
    return Passage(chain.rewired(outside, columns), outside, final)


def never_leaving(chain: Chain, inside: Bools, at: Ints) -> Floats:
    """Return the probability (..., len(at), cells inside, 1) of staying in them to the end."""
    p = first_entry(chain, ~inside).chain.intervals().p
    stayed = np.zeros((*p.shape[:-1], 1))
    stayed[..., -1, :, 0] = p[..., -1, :, :].sum(axis=-1)
    return recursion.backward(p, stayed)[..., at, :, :]


def last_move(chain: Chain, marked: Bools) -> Passage:
    """The last of the moves `marked` (C, C + K).

    Each marked move also leads into a copy of the chain in which no marked move is allowed. What
    reaches the end of that copy had made its last.
    """
    size, every = chain.size, np.arange(chain.columns)
    cells = np.tile(every[:size], 2)
    columns = np.concatenate([cells, every[size:]])
    weights = np.zeros((2 * size, len(columns)))
    weights[:size, :size], weights[:size, size:], weights[size:, size:] = 1.0, marked, ~marked
    final = np.zeros((len(columns) + 1, 1))
    final[size:-1] = 1.0
    return Passage(chain.rewired(cells, columns, weights), every[:size], final)


def absorption(chain: Chain, states: int) -> Passage:
    """Death, of K * S kinds: by absorbing state, and then by the living state left."""
    size, causes = chain.size, chain.columns - chain.size
    cells = np.arange(size)
    columns = np.concatenate([cells, size + np.repeat(np.arange(causes), states)])
    weights = np.hstack([np.ones((size, size)), np.tile(np.eye(states)[chain.states], causes)])
    final = np.eye(len(columns) + 1, causes * states, -size)
    return Passage(chain.rewired(cells, columns, weights), cells, final)


def entries_and_years(chain: Chain, members: Floats) -> tuple[Floats, Floats]:
    """Return the expected entries into M sets of cells (C, M), and years in them.

    Both are (..., steps, C, M). A move within a set is no entry.
    """
    steps = chain.intervals()
    entering = (steps.flows[..., : chain.size] @ members) * (1 - members)
    entries = recursion.backward(steps.p, steps.at_risk @ entering)
    return entries, recursion.backward(steps.p, steps.y @ members)
