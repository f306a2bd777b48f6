"""Steps of constant rates that stand in for rates which change smoothly with age.

Each stretch of age becomes two half-steps, whose rates are extrapolated a little from those at its
two Gauss points. This is the commutator-free Magnus method of order four (Blanes and Moan 2006):
halving the stretch divides the error in both `P` and `Y` by 16, and with mid-point rates by 4.
"""

import math
from dataclasses import dataclass

import numpy as np

from mslt.arrays import Floats, Ints

_GAUSS = np.array([0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6])
_OVERSHOOT = math.sqrt(3) / 3 - 0.5


@dataclass(frozen=True)
class AgeSteps:
    """A steps, end to end.

    Attributes
    ----------
    ages, widths : (A,)
    nodes : (A,)
        The age at which the model is evaluated for each step.
    partner : (A,)
        The other half of each half-step; a whole step is its own partner.
    """

    ages: Floats
    widths: Floats
    nodes: Floats
    partner: Ints

    @classmethod
    def whole(cls, edges: Floats, node_at: float) -> "AgeSteps":
        """Make one step between each two `edges`, with its node this fraction of the way in."""
        widths = np.diff(edges)
        return cls(edges[:-1], widths, edges[:-1] + node_at * widths, np.arange(len(widths)))

    @classmethod
    def halved(cls, edges: Floats) -> "AgeSteps":
        """Make two half-steps between each two `edges`."""
        starts, widths = edges[:-1, None], np.diff(edges)[:, None]
        ages, nodes = starts + widths * [0.0, 0.5], starts + widths * _GAUSS
        return cls(ages.ravel(), np.repeat(widths / 2, 2), nodes.ravel(), np.arange(ages.size) ^ 1)

    def then(self, later: "AgeSteps") -> "AgeSteps":
        return AgeSteps(
            np.append(self.ages, later.ages),
            np.append(self.widths, later.widths),
            np.append(self.nodes, later.nodes),
            np.append(self.partner, later.partner + len(self.ages)),
        )

    def rates(self, at_nodes: Floats) -> Floats:
        """Turn rates (..., A) at the nodes into those to hold over each step."""
        # Only a rate that changes fourteenfold between two nodes would turn negative.
        return np.maximum(at_nodes + _OVERSHOOT * (at_nodes - at_nodes[..., self.partner]), 0.0)


def subdivide(edges: Floats, parts: Ints | int) -> Floats:
    """Cut the stretch between each two `edges` into its number of equal `parts`."""
    places = np.append(0, np.cumsum(np.broadcast_to(parts, len(edges) - 1)))
    return np.interp(np.arange(places[-1] + 1), places, edges)


def surviving_mix(p: Floats) -> Floats:
    """Return the shares (..., S, S) in each state after the steps `p` (..., A, S, S), among the
    survivors of each starting state. Where its rows agree, they are the stable prevalence."""
    shares = np.eye(p.shape[-1])
    with np.errstate(divide="ignore", invalid="ignore"):
        for step in range(p.shape[-3]):
            shares = shares @ p[..., step, :, :]
            shares /= shares.sum(axis=-1, keepdims=True)
    return shares
