"""Finding the results that depend on missing data.

A gap is filled with one stand-in value and then with another. A result that does not change is
safe to report. This needs no knowledge of the method or the measure.
"""

from collections.abc import Callable

import numpy as np

from mslt.arrays import Bools, Floats
from mslt.core.cohorts import Cohort
from mslt.errors import MsltError
from mslt.results.data import Source
from mslt.results.summaries import differs

Compute = Callable[[Cohort], Floats]


def unsupported(
    source: Source, groups: slice, compute: Compute, values: Floats, until: float | None
) -> Bools:
    """Mark the entries of `values` (groups, 1, ...) that depend on a gap.

    They can be left out where nobody in the table's population is ever in the gap. Otherwise the
    gap is an error.
    """
    gaps = source.gaps(groups)
    if not gaps:
        return np.zeros(values.shape, dtype=bool)
    probed = source.probe(groups, gaps)
    changed = differs(values, compute(probed))
    if not changed.any():
        return changed

    def lived(cohort: Cohort) -> Floats | None:
        population = cohort.population(until, moves=True)
        if population is None or population.moves is None:
            return None if population is None else population.person_years
        years = np.broadcast_to(population.person_years, population.moves.shape[:-1])
        return np.concatenate([years[..., None], population.moves], axis=-1)

    def by_group(marks: Bools) -> Bools:
        return np.asarray(marks.reshape(len(marks), -1).any(axis=1))

    refused = by_group(changed)
    years, other_years = lived(source.estimate(groups)), lived(probed)
    if years is not None and other_years is not None:
        refused &= by_group(differs(years, other_years))
    if not refused.any():
        return changed

    def watched(cohort: Cohort) -> Floats:
        result = lived(cohort)
        return compute(cohort) if result is None else result

    group = groups.start + int(refused.argmax())
    one = slice(group, group + 1)
    before, own = watched(source.estimate(one)), source.gaps(one)
    # The shortest run of gaps that changes the result ends in one that matters.
    low, high = 0, len(own) - 1
    while low < high:
        middle = (low + high) // 2
        if differs(before, watched(source.probe(one, own[: middle + 1]))).any():
            high = middle
        else:
            low = middle + 1
    raise MsltError(own[low].message)
