"""Tables of rates that mislead when a cohort is followed for some years from one event."""

from collections.abc import Iterator

import numpy as np

from mslt.inputs.grid import Grid
from mslt.inputs.states import States
from mslt.methods.spells.counts import SpellCounts
from mslt.notes import Note, warn
from mslt.phrases import number

# A mix matters if this share of it is in states that nobody starts in.
MISPLACED = 0.1
# The open interval is hardly seen if its expectancy is this many times the mean time to its deaths.
UNSEEN, MOST_REACHING = 5.0, 0.5
COMMON_START, UNSEEN_TAIL = "common-start", "unseen-tail"


def cohort_doubts(counts: SpellCounts, grid: Grid, states: States, has_mix: bool) -> Iterator[Note]:
    """Judge all groups together. `has_mix` says that the starting mix comes from the exposure."""
    if len(grid.ages) < 2:
        return
    events, timing, exposure = (
        tally.sums()[0].sum(axis=(0, 2))
        for tally in (counts.events, counts.timing, counts.exposure)
    )
    size, ages = len(states.living), [number(age) for age in grid.ages]
    # Had nobody moved in the first interval, the time after each move would be in its origin.
    after = events[0] * grid.widths[0] - timing[0]
    gained, lost = (
        np.bincount(end, after, len(states.names))[:size]
        for end in (counts.destination, counts.origin)
    )
    (first,) = np.nonzero(exposure[0] + lost - gained > 1e-9 * exposure[0].sum())
    if has_mix and len(first) == 1:
        share, state = 1 - exposure[0, first[0]] / exposure[0].sum(), states.living[first[0]]
        if share > MISPLACED:
            yield warn(
                COMMON_START,
                f"Everyone seems to be in state {state} at {ages[0]}, but the `all` rows start "
                f"{share:.0%} of people in other states, as in the first interval's exposure. Use "
                f"--method aalen-johansen; or add --radix {state}=1, with a --width so short that "
                "rates change little within it.",
            )
    dying, years = counts.destination >= size, exposure.sum(axis=1)
    deaths = events[:, dying].sum(axis=1)
    if grid.close != "open" or not (years > 0).all():
        return
    reaching = np.exp(-(deaths / years)[:-1] @ grid.widths[:-1])
    if reaching > MOST_REACHING and years[-1] > UNSEEN * timing[-1, dying].sum() > 0:
        yield warn(
            UNSEEN_TAIL,
            f"About {reaching:.0%} reach the open interval {ages[-1]}+, and follow-up ends long "
            "before most of them die, so much rests on extrapolation. To keep to the data, add "
            "--close stop.",
        )
