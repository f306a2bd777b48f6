"""What a fit keeps of its data, so that its likelihood can be set beside another's."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.phrases import fold

FIRST_STATES = "first states modelled"


@dataclass(frozen=True)
class Evidence:
    """What a likelihood is of.

    Attributes
    ----------
    kind
        What is modelled, in words. Likelihoods of different kinds have different units.
    outcomes
        The `checksum` of the weighted outcomes and their ages.
    is_complex
        Whether the sample has weights, strata or clusters, so that this is no true likelihood.
    variant
        Any further choice that keeps two models from being nested.
    first_states : (S,), optional
        How many people are first seen in each state, where the likelihood takes that as given.
    """

    kind: str
    outcomes: Floats
    is_complex: bool
    is_penalised: bool
    variant: str = ""
    first_states: Floats | None = None

    def has_data_of(self, other: "Evidence") -> bool:
        return bool(np.allclose(self.outcomes, other.outcomes, rtol=1e-10, atol=0))

    def record(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        return cls(**{name: record[name] for name in cls.__dataclass_fields__})


def checksum(names: Sequence[str], start: Ints, end: Ints, ages: Floats, weights: Floats) -> Floats:
    """Sum up records of a change between two of `names`, whatever their order and grouping.

    Any code outside `names` stands for an unknown state.
    """
    known = np.array([1 + zlib.crc32(fold(name).encode()) / 2**32 for name in names] + [3.0])
    before, after = (
        known[np.where(c < 0, len(names), c.clip(max=len(names)))] for c in (start, end)
    )
    marked = weights * before * np.sqrt(before + after)
    return np.array([marked.sum(), marked @ ages, marked @ ages**2])
