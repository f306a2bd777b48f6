"""The Aalen-Johansen table: one step for each age at which anyone moves."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mslt import limits, options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.core.recursion import forward
from mslt.core.schedules import ProbabilitySchedule
from mslt.inputs.grid import Grid
from mslt.inputs.groups import Failures
from mslt.inputs.starting_mix import is_given, replicate_mixes, starting_mix
from mslt.methods.spells.counts import ENOUGH, TableAges, by_group
from mslt.methods.spells.rates import StepSource, note_patched, resample, with_stayers
from mslt.methods.spells.rows import EventHistories
from mslt.phrases import count, number
from mslt.results.data import Block, Gap
from mslt.stats.spells import RiskSets, Spells, Tally, under_observation

# A share of the table's cohort that is worth a warning.
MUCH = 0.05
# A risk set that is empty for less than this many years, and less than one reported interval, is
# passed over with a warning, as a rate would pass over it. A longer one is a gap.
BRIEF = 1.0
COMMON_STEPS = 50_000


@dataclass(frozen=True)
class _Curve:
    """One group's A steps.

    Attributes
    ----------
    knots : (A + 1,)
    at_risk : (A, S)
        The people at risk at the end of each step. A step with none has none throughout.
    flows : (A, S, S + K)
    """

    knots: Floats
    at_risk: Floats
    risk_sets: RiskSets
    flows: Floats

    def occupation(self, mix: Floats) -> Floats:
        """Return the shares (A + 1, S) in each state at each knot."""
        steps = self.flows[..., : len(mix)]
        return forward(np.concatenate([steps, steps[-1:]]), mix[None])[:, 0]


@dataclass(frozen=True)
class _Increments:
    """A statistic: who is in which state at the first age, then each group's probabilities."""

    starters: Tally
    risk_sets: tuple[RiskSets, ...]

    def __call__(self, weights: Floats) -> list[Floats]:
        return [self.starters.sums(weights), *(r.probabilities(weights) for r in self.risk_sets)]


def aalen_johansen_blocks(
    histories: EventHistories,
    ages: TableAges,
    given: options.Radix,
    sparse: options.Sparse | None,
    failures: Failures,
    guides: Ints,
) -> list[Block]:
    """Return one block for each group. All have one first age, and the end that `guides` allow."""
    groups, size, first = (
        by_group(histories, failures),
        len(histories.states.living),
        ages.starts[0],
    )
    starting = histories.spells.take(
        (histories.spells.start <= first) & (histories.spells.end > first)
    )
    starters = Tally.of(starting, [starting.group, starting.origin], (len(groups), size))
    living, basis = histories.states.living, "the states of those at risk at the first age"
    radix = starting_mix(
        given,
        living,
        histories.groups.frame,
        histories.sheet.notes,
        starters.sums()[0],
        basis,
        failures,
    )
    mixes = np.full((len(groups), size), 1 / size) if radix is None else radix[:, 0]

    possible = np.zeros((size, len(histories.states.names)), dtype=bool)
    possible[histories.spells.origin, histories.spells.destination] = histories.spells.moved
    end = round(ages.starts[-1] + ages.width, 9) if ages.last_given else histories.spells.end.max()
    curves = _curves(groups, ages.starts, end, possible)
    if not ages.last_given:
        ends = [_followed_to(curves[group], mixes[group], possible) for group in guides]
        if min(ends) < end:
            curves = _curves(groups, ages.starts, min(ends), possible)
    for group, curve in enumerate(curves if radix is not None else ()):
        doubts = _warnings(histories, group, curve, mixes[group], possible, ages)
        for text in () if group in failures.reasons else doubts:
            histories.sheet.warn("thin-risk-sets", text)

    allowed = np.inf if sparse else min(BRIEF, ages.width)
    span = " (--sparse zero)" if sparse else f" for less than {number(allowed)} year"
    if any((curve.at_risk == 0).any() for curve in curves):
        histories.sheet.note(
            "sparse", f"Where nobody is at risk in a state{span}, nobody leaves it."
        )
    sources = [
        _source(histories, group, curve, radix, possible, allowed)
        for group, curve in enumerate(curves)
    ]
    if histories.survey.draws:
        statistic = _Increments(starters, tuple(curve.risk_sets for curve in curves))
        amounts, *found = resample(
            histories.survey, statistic, sum(len(s.places) for s in sources) + 1, amounts=1
        )
        patched = np.logical_or.reduce([np.isnan(each).any(axis=1) for each in found])
        note_patched(histories, int(patched.sum()), "nobody was at risk at some move")
        for group, (source, own) in enumerate(zip(sources, found, strict=True)):
            np.copyto(own, source.schedule.flows.ravel()[source.places], where=np.isnan(own))
            sources[group] = replace(source, replicates=own[None])
        if radix is not None and not is_given(given, living):
            drawn = replicate_mixes(amounts, radix)
            sources = [replace(s, mixes=own[None]) for s, own in zip(sources, drawn, strict=True)]
    return [
        Block(np.array([group]), _grid(curve.knots, ages.starts), source)
        for group, (curve, source) in enumerate(zip(curves, sources, strict=True))
    ]


def _curves(groups: list[Spells], shown: Floats, end: float, possible: Bools) -> list[_Curve]:
    """Return each group's steps; while that is cheap, the same for all, as decompositions need."""
    curves = [_curve(spells, shown, end, possible) for spells in groups]
    common = np.unique(np.concatenate([curve.knots for curve in curves]))
    if len(groups) == 1 or len(groups) * len(common) > COMMON_STEPS:
        return curves
    return [_curve(spells, common, end, possible) for spells in groups]


def _curve(spells: Spells, shown: Floats, end: float, possible: Bools) -> _Curve:
    """Return steps that start at each of `shown`, and wherever else these spells need."""
    spells = spells.within(shown[0], end)
    times = np.unique(np.concatenate([shown[shown < end], spells.start, spells.end, [end]]))
    states = [spells.take(spells.origin == state) for state in range(len(possible))]
    at_risk = np.column_stack([under_observation(each, times[:-1]) for each in states])
    # Entries and censorings need a step of their own only where they fill or empty a risk set.
    needed = np.concatenate([[True], np.diff(at_risk == 0, axis=0).any(axis=1), [True]])
    needed |= np.isin(times, shown) | np.isin(times, spells.end[spells.moved])
    knots = times[needed]
    limits.check("table cells", len(knots) * possible.size)
    risk_sets = RiskSets.of(spells, knots, *possible.shape)
    flows = np.zeros((len(knots) - 1, *possible.shape))
    flows.ravel()[risk_sets.places] = risk_sets.probabilities()[0]
    return _Curve(knots, at_risk[needed[1:]].astype(float), risk_sets, with_stayers(flows))


def _stranded(curve: _Curve, occupation: Floats, possible: Bools) -> Floats:
    """Return the share (A, S) of the cohort that is in a state where nobody is at risk."""
    return occupation[:-1] * (curve.at_risk == 0) * possible.any(axis=1)


def _followed_to(curve: _Curve, mix: Floats, possible: Bools) -> float:
    """Return the first age, among the thin last ones, past which the table cannot be followed."""
    thin = ~np.logical_or.accumulate((curve.at_risk.sum(axis=1) >= ENOUGH)[::-1])[::-1]
    lost = _stranded(curve, curve.occupation(mix), possible).any(axis=1) & thin
    return float(curve.knots[lost.argmax() if lost.any() and not lost[0] else -1])


def _grid(knots: Floats, shown: Floats) -> Grid:
    places = np.searchsorted(knots, shown[shown < knots[-1] - AGE_TOLERANCE])
    # The limit on a table's ages is not for these steps, of which each move has its own.
    return Grid(knots[:-1], np.diff(knots), "stop", places)


def _source(
    histories: EventHistories,
    group: int,
    curve: _Curve,
    radix: Floats | None,
    possible: Bools,
    allowed: float,
) -> StepSource:
    """Wrap a curve. A risk set that is empty for `allowed` years or more is a gap."""
    widths, empty = np.diff(curve.knots), (curve.at_risk == 0) & possible.any(axis=1)
    gaps = []
    edges = np.argwhere(np.diff(empty.T, axis=1, prepend=False, append=False)).reshape(-1, 2, 2)
    for (state, first), (_, stop) in sorted(edges.tolist(), key=lambda edge: edge[0][1]):
        if curve.knots[stop] - curve.knots[first] < allowed - AGE_TOLERANCE:
            continue
        begins, ends = (number(curve.knots[step]) for step in (first, stop))
        until = (
            f"count only --until {np.floor(curve.knots[first] * 100) / 100:g}, " if first else ""
        )
        message = (
            f"{histories.sheet.name}: nobody is at risk in {histories.states.living[state]} from "
            f"age {begins} to {ends}{histories.groups.phrase(group)}, and the result depends on "
            f"it. Choose other --ages, {until}or assume that nobody moves then with --sparse zero."
        )
        gaps.append(Gap(0, (first, stop, state), message))
    # Moves end their step. Those that probe a gap start it, so that they always change some years.
    timing = np.where(empty, 0.0, widths[:, None])[None, None, ..., None]
    schedule = ProbabilitySchedule(curve.flows[None, None], widths, "stop", timing)
    own = None if radix is None else radix[group, None]
    return StepSource(schedule, own, tuple(gaps), possible, places=curve.risk_sets.places)


def _warnings(
    histories: EventHistories,
    group: int,
    curve: _Curve,
    mix: Floats,
    possible: Bools,
    ages: TableAges,
) -> Iterator[str]:
    """Say where the table's cohort rests on few people, or on none."""
    where, living = histories.groups.phrase(group), histories.states.living
    occupation = curve.occupation(mix)
    alive = occupation[-1].sum()
    if alive > MUCH and not ages.last_given and histories.states.absorbing:
        yield (
            f"Follow-up ends with {alive:.0%} of the table's cohort{where} alive, so these are "
            "restricted means, short of life expectancy."
        )
    leaving = occupation[:-1] * (1 - np.diagonal(curve.flows, axis1=1, axis2=2))
    fragile = np.where(curve.at_risk < ENOUGH, leaving, 0.0)
    if fragile.max() > MUCH:
        step, state = np.unravel_index(fragile.argmax(), fragile.shape)
        people = count(int(curve.at_risk[step, state]), "person", "people")
        yield (
            f"At age {curve.knots[step + 1]:.6g}{where}, {fragile.max():.0%} of the table's cohort "
            f"leaves {living[state]} on the evidence of {people} at risk. Choose --ages that are "
            "better observed."
        )
    stranded = _stranded(curve, occupation, possible) * np.diff(curve.knots)[:, None]
    for step, state in np.argwhere(stranded)[:1]:
        yield (
            f"{stranded.sum():.3g} of the table's years{where} are lived in a state with nobody at "
            f"risk, first in {living[state]} at age {curve.knots[step]:.6g}. Nobody moves then."
        )
