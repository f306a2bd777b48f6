"""How the errors of counted estimates reach a table's rates and its starting mix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.stats.influence import Influence, Sums, independent_covariance


@dataclass(frozen=True)
class Loadings:
    """For each group, the estimate behind each of its derivatives, and the factor between them.

    A group's derivatives are by nudge, age and duration, and then by duration and state of its
    starting mix. A factor of 0 marks what is fixed. Without `influence`, the estimates are
    independent and have a variance of 1.
    """

    places: tuple[Ints, ...]
    factors: tuple[Floats, ...]
    influence: Influence | None = None

    def take(self, groups: Ints | slice) -> "Loadings":
        chosen = np.arange(len(self.places))[groups].tolist()
        places, factors = ([each[g] for g in chosen] for each in (self.places, self.factors))
        return replace(self, places=tuple(places), factors=tuple(factors))

    def covariance(self, groups: Sequence[int], slopes: Sequence[Floats]) -> Floats:
        """Return the covariances (groups, groups, R) of values that have `slopes` (any, R)."""
        sides = []
        for group, own in zip(groups, slopes, strict=True):
            factors = self.factors[group]
            if len(factors) != len(own):
                raise MsltError("This table's errors do not fit it. Make it again from the data.")
            used = factors.nonzero()[0]
            sides.append(Sums(self.places[group][used], own[used] * factors[used, None]))
        if self.influence is None:
            return independent_covariance(sides)
        return self.influence.covariance(sides)

    def variances(self, slopes: Floats) -> Floats:
        """Return (G, R), given every group's `slopes` (G, any, R)."""
        if self.influence is None and {len(each) for each in self.factors} == {slopes.shape[1]}:
            places, factors = np.array(self.places), np.array(self.factors)
            before = np.maximum.accumulate(np.where(factors != 0, places, -1), axis=1)[:, :-1]
            # Where no estimate comes twice, the squares add up, for all groups at once.
            if ((places[:, 1:] > before) | (factors[:, 1:] == 0)).all():
                return np.asarray(np.einsum("gn,gnr,gnr->gr", factors**2, slopes, slopes))
        return np.array([self.covariance([g], [own])[0, 0] for g, own in enumerate(slopes)])

    def record(self) -> dict[str, Any]:
        if self.influence is not None and self.influence.is_personal:
            raise MsltError(
                "An Aalen-Johansen table with --interval delta cannot be saved: its errors need "
                "each person's spells, and a saved file holds none. Save it with --draws 1000 "
                "instead, or write its results as CSV."
            )
        return {
            "sizes": np.array([len(each) for each in self.places]),
            "places": np.concatenate(self.places),
            "factors": np.concatenate(self.factors),
            "influence": self.influence and self.influence.record(),
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Loadings":
        """Raises ValueError where the arrays do not fit together."""
        places, factors, ends = record["places"], record["factors"], np.cumsum(record["sizes"])
        influence = record["influence"] and Influence.from_record(record["influence"])
        is_known = influence is None or ((places >= 0) & (places < len(influence.steps))).all()
        if not (places.shape == factors.shape == (ends[-1],) and is_known):
            raise ValueError("misshapen loadings")
        places, factors = (tuple(np.split(each, ends[:-1])) for each in (places, factors))
        return cls(places, factors, influence)
