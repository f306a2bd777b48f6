"""Finding the results that depend on missing data.

A gap is filled with one stand-in value and then with another. A result that does not change is
safe to report. This needs no knowledge of the method or the measure.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

import numpy as np

from mslt.arrays import Bools, Floats
from mslt.core.cohorts import Cohort
from mslt.errors import GroupFailure
from mslt.results.data import Gap, Source
from mslt.results.summaries import differs

Compute = Callable[[Cohort], Floats]


def unsupported(
    source: Source,
    groups: slice,
    compute: Compute,
    values: Floats,
    until: float | None,
    advice: str = "",
) -> Bools:
    """As `examine`, but the first group that fails is an error, which ends with `advice`."""
    changed, failures = examine(source, groups, compute, values, until)
    for _, message in failures:
        raise GroupFailure(message + advice)
    return changed


def examine(
    source: Source, groups: slice, compute: Compute, values: Floats, until: float | None
) -> tuple[Bools, Iterator[tuple[int, str]]]:
    """Mark the entries of `values` (groups, 1, ...) that depend on a gap.

    They can be left out where nobody in the table's population is ever in the gap. Otherwise the
    group fails, and the iterator gives its place in `groups` and the message of a gap that matters.
    """
    gaps = source.gaps(groups)
    if not gaps:
        return np.zeros(values.shape, dtype=bool), iter(())
    probed = source.probe(groups, gaps)
    changed = differs(values, compute(probed))
    if not changed.any():
        return changed, iter(())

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

    def watched(cohort: Cohort) -> Floats:
        result = lived(cohort)
        return compute(cohort) if result is None else result

    by_place = groupby(sorted(gaps, key=lambda gap: gap.group), lambda g: g.group - groups.start)
    return changed, (
        (place, _culprit(source, list(own), watched).message)
        for place, own in by_place
        if refused[place]
    )


def _culprit(source: Source, own: Sequence[Gap], watched: Compute) -> Gap:
    """The shortest run of a group's gaps that changes the result ends in one that matters."""
    one = slice(own[0].group, own[0].group + 1)
    low, high = 0, len(own) - 1
    before = watched(source.estimate(one)) if high else np.zeros(0)
    while low < high:
        middle = (low + high) // 2
        if differs(before, watched(source.probe(one, own[: middle + 1]))).any():
            high = middle
        else:
            low = middle + 1
    return own[low]
