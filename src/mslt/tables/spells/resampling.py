"""The bootstrap of people, and the starting mix that each replicate estimates afresh."""

from dataclasses import dataclass

import numpy as np

from mslt import limits
from mslt.arrays import Floats
from mslt.core.recursion import ratio
from mslt.stats.spells import Statistic, bootstrap
from mslt.tables.spells.rows import EventHistories
from mslt.tables.states import NO_RADIX, describe_mix


@dataclass(frozen=True)
class Bootstrap:
    """How many replicates to make, and how."""

    draws: int
    seed: int
    jobs: int | None

    def run(self, histories: EventHistories, statistic: Statistic, cells: int) -> list[Floats]:
        """Return a statistic's arrays (draws, ...); together they hold `cells` for each draw."""
        assert histories.clusters is not None
        limits.check("table cells", cells * self.draws)
        return bootstrap(statistic, 4 * cells, histories.clusters, self.draws, self.seed, self.jobs)

    def note_patched(self, histories: EventHistories, patched: int, problem: str) -> None:
        """Report the replicates that needed the full sample's value somewhere."""
        if patched:
            histories.sheet.note(
                f"In {patched:,} of {self.draws:,} replicates {problem}; the full sample stood in. "
                "An interval that rests on so few people is too narrow."
            )


def observed_mix(histories: EventHistories, amounts: Floats, what: str) -> Floats | None:
    """Return the shares (G, 1, S) of `amounts` (G, S), or None if a group has none."""
    if not (amounts.sum(axis=-1) > 0).all():
        histories.sheet.note(NO_RADIX)
        return None
    mix = amounts / amounts.sum(axis=-1, keepdims=True)
    shares = f"({describe_mix(histories.states.living, mix[0])})"
    histories.sheet.note(f"Starting mix: {what} {'in each group' if len(mix) > 1 else shares}.")
    return mix[:, None]


def replicate_mixes(amounts: Floats, mix: Floats) -> Floats:
    """Return the shares (G, R, S) of `amounts` (R, G, S); `mix` where a replicate has none."""
    shares = ratio(amounts, amounts.sum(axis=-1, keepdims=True)).swapaxes(0, 1)
    return np.where(np.isnan(shares), mix, shares)
