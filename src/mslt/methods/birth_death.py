"""Life tables by Islam's birth-death method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from mslt import commands, limits, options
from mslt.arrays import Bools, Floats, Ints
from mslt.core.birth_death import BirthDeathCohort
from mslt.core.parallel import Client, generator, takes_client
from mslt.core.recursion import ratio
from mslt.core.schedules import trapped
from mslt.errors import MsltError
from mslt.inputs.grid import Grid
from mslt.inputs.groups import inputs
from mslt.inputs.moves import gather, note_absent, possible_moves, warn_of_idle_states
from mslt.inputs.rates import NO_RATE, RateRows, describe_rate_grids, draw_notes, read_rate_rows
from mslt.inputs.starting_mix import first_exposure, first_rows, observed_mix, starting_mix
from mslt.inputs.states import States, read_moves
from mslt.io.layouts import as_moves
from mslt.io.reading import Data, ReadOptions, read
from mslt.io.sheet import Sheet
from mslt.notes import Note, distinct_notes, warn
from mslt.phrases import count, fold, listing, number, position
from mslt.results.data import Block, Gap, Source, TableData
from mslt.results.sources import NO_WAY_OUT
from mslt.stats.poisson import poisson_noise
from mslt.table import LifeTable

KINDS = {
    "period": "Period data: entries follow the table's own person-years, found by iteration.",
    "cohort": "Cohort data: each state's entry rate is its observed entries over its exposure.",
}
# The drift, as a share of the radix, above which the method should not be trusted.
LARGE_DRIFT = 0.01
# The same for the years in a state that the linear rule for person-years adds or loses.
LARGE_EXCESS = 0.1


@dataclass(frozen=True)
class BirthDeathSource(Source):
    """Fixed rates, and draws of them where events were counted.

    `events` and `missing` are shaped like the cohort's rates. A gap's cell is (age, origin).
    """

    cohort: BirthDeathCohort
    events: Floats
    missing: Bools
    all_gaps: tuple[Gap, ...]
    streams: tuple[int, ...]
    seed: int

    @property
    def cells(self) -> int:
        return int(
            self.events[0].size + self.cohort.size * (self.cohort.size + self.events.shape[2])
        )

    def estimate(self, groups: slice) -> BirthDeathCohort:
        arrays = {n: getattr(self.cohort, n) for n in ("rates", "radix", "exposure", "way_out")}
        return replace(self.cohort, **{n: v[groups] for n, v in arrays.items() if v is not None})

    def sample(self, groups: slice, draws: slice) -> BirthDeathCohort:
        cohort, size = self.estimate(groups), draws.stop - draws.start
        noise = [
            poisson_noise(events[0], size, generator(self.seed, stream, draws.start))
            for events, stream in zip(self.events[groups], self.streams[groups], strict=True)
        ]
        return replace(cohort, rates=cohort.rates * np.stack(noise))

    def gaps(self, groups: slice) -> Sequence[Gap]:
        return [gap for gap in self.all_gaps if groups.start <= gap.group < groups.stop]

    def probe(self, groups: slice, gaps: Sequence[Gap]) -> BirthDeathCohort:
        cohort = self.estimate(groups)
        assert cohort.way_out is not None
        rates, way_out = cohort.rates.copy(), cohort.way_out.copy()
        # Unequal amounts, so that no two changes cancel.
        amounts = np.linspace(0.05, 0.1, len(cohort.origin))
        for gap in gaps:
            (age, origin), group = gap.cell, gap.group - groups.start
            chosen = self.missing[gap.group, 0, age, 0] & (cohort.origin == origin)
            rates[group, 0, age, 0, chosen] = amounts[chosen]
            if age == len(cohort.widths) - 1:
                way_out[group, 0, 0, origin] /= 2
        return replace(cohort, rates=rates, way_out=way_out)


@commands.entry_of(commands.BIRTH_DEATH)
@takes_client
def birth_death(
    data: Data,
    *,
    kind: options.DataKind = "period",
    lost: options.Names = None,
    by: options.Names = None,
    radix: options.Radix = None,
    close: options.Close | None = None,
    absorbing: options.Names = None,
    open_age: float | None = None,
    last_width: float | None = None,
    per: float | None = None,
    blank: options.Blank | None = None,
    draws: int = 0,
    seed: int | None = None,
    level: float = 0.95,
    jobs: int | None = None,
    client: Client = None,
    **reading: Unpack[ReadOptions],
) -> LifeTable:
    """Build a life table that treats each state as a birth-death process (Islam's method).

    Returns
    -------
    LifeTable
        It follows the population, or a cohort `by_birth`. Its own measures are "drift", "counts",
        "count-probabilities" and "birth-death-parameters".
    """
    sheet = as_moves(read(data, **reading), "rate", by, per, close, blank)
    notes = sheet.notes
    notes.append(Note("method", KINDS[kind]))
    lost, ending = options.names(lost), None
    if lost:
        ending = _absorbing_without(sheet, lost, absorbing)
        absorbing = [*ending, *lost]
    everything = read_rate_rows(sheet, by, absorbing, per, blank, open_age, close)
    rows = everything if ending is None else _without_losses(everything, ending)
    moves, states = rows.moves, rows.moves.states
    if kind == "cohort" and rows.exposure is None:
        raise MsltError(
            "--kind cohort needs the cohort's events and exposure. Give those columns, or leave it "
            "out to treat the rates as period data."
        )
    if sheet.has("ax"):
        notes.append(
            Note(
                "unused-columns",
                "ax is not used: person-years are the mean of survivors at both ends.",
            )
        )
    gathered = gather(moves, close, last_width)
    widths = np.ones(len(moves.groups.frame))
    for grid, members in gathered:
        widths[moves.groups.codes[members]] = grid.widths[0]
    people, basis = _people_at_start(everything, widths, kind)
    mix = starting_mix(radix, states.living, moves.groups.frame, notes, people, basis)
    if mix is None:
        raise MsltError(
            "The birth-death method follows one population, so it needs a starting mix. Give one, "
            f"as in --radix {states.living[0]}=1."
        )
    observed = observed_mix(people, basis, states.living, [])
    notes += describe_rate_grids([grid for grid, _ in gathered], last_width)
    draws, used_seed = options.draws(draws), options.seed(seed)

    blocks = []
    for grid, members in gathered:
        warn_of_idle_states(moves, members, grid)
        groups = np.unique(moves.groups.codes[members])

        source = _source(rows, members, grid, mix[groups, 0], kind, used_seed)
        if kind == "cohort" and ending is not None:
            source = _adjusted_for_losses(source, everything, ending, groups, grid, observed)
        blocks.append(Block(groups, grid, source))
    notes += _drift_notes(blocks, rows, kind)
    if draws:
        notes += draw_notes(rows.events, draws, used_seed)
    sources = inputs(sheet)
    return LifeTable(
        TableData(
            f"birth-death, {kind}",
            states.living,
            states.absorbing,
            moves.groups.frame,
            tuple(blocks),
            distinct_notes(notes),
            draws=draws,
            level=options.level(level),
            seed=used_seed if draws or seed is not None else None,
            jobs=options.jobs(jobs),
            inputs=sources,
            traits=("birth-death",),
        )
    )


def _absorbing_without(sheet: Sheet, lost: list[str], absorbing: options.Names) -> tuple[str, ...]:
    sheet.require("age", "from", "to")
    labels = sheet.labels("to")
    is_lost = np.isin(labels.codes, [position("--lost", name, labels.names) for name in lost])
    if set(map(fold, lost)) & set(map(fold, sheet.labels("from").names)):
        raise MsltError("--lost names a state that people also leave. Name a `to` value only.")
    return read_moves(sheet.take(~is_lost), absorbing)[0].absorbing


def _without_losses(rows: RateRows, absorbing: tuple[str, ...]) -> RateRows:
    moves = rows.moves
    states = States(moves.states.living, absorbing)
    places = [states.names.index(n) if n in states.names else -1 for n in moves.states.names]
    destination = np.array(places)[moves.destination]
    losses = destination < 0
    what = count(int(losses.sum()), "row")
    if rows.events is not None:
        what += f", with {number(float(np.nansum(rows.events[losses])))} people,"
    moves.sheet.note(
        "losses", f"{what} of losses to follow-up end exposure, and are not exits (--lost)."
    )
    return replace(rows, moves=replace(moves, states=states, destination=destination)).take(~losses)


def _people_at_start(rows: RateRows, widths: Floats, kind: str) -> tuple[Floats | None, str]:
    """Return amounts (G, S) and their source, from `rows` with losses and the first `widths`."""
    moves, living, basis = rows.moves, rows.moves.states.living, "the exposure at the first age"
    groups, exposure, people = moves.groups.codes, first_exposure(rows), None
    if exposure is not None and rows.events is not None:
        people, first = exposure[:, 0], first_rows(moves)
        if kind == "cohort":
            # Exposure counts the middle of the interval: take back half of what happened in it.
            people = np.pad(people, ((0, 0), (0, len(moves.states.absorbing))))
            half = np.nan_to_num(rows.events[first]) / 2 * widths[groups[first]]
            np.add.at(people, (groups[first], moves.origin[first]), half)
            np.subtract.at(people, (groups[first], moves.destination[first]), half)
            people = people[:, : len(living)].clip(min=0.0)
            basis += ", taken back to its start by half of its moves and losses"
    return people, basis


def _adjusted_for_losses(
    source: BirthDeathSource,
    rows: RateRows,
    absorbing: Sequence[str],
    groups: Ints,
    grid: Grid,
    observed: Floats | None,
) -> BirthDeathSource:
    """Restore the exposure that a cohort would have had, were all states lost at the lowest rate.

    Entry rates depend on the ratios of the states' exposures, which uneven losses distort. `rows`
    include the losses, and `observed` (all groups, 1, S) is the mix that the cohort began with.
    """
    cohort, moves = source.cohort, rows.moves
    assert cohort.exposure is not None
    is_loss = ~np.isin(moves.states.names, [*moves.states.living, *absorbing])[moves.destination]
    own = is_loss & np.isin(moves.groups.codes, groups)
    losses = np.zeros(cohort.exposure.shape)
    group = np.searchsorted(groups, moves.groups.codes[own])
    age = np.searchsorted(grid.ages, moves.ages.start[own])
    np.add.at(losses[:, 0], (group, age, moves.origin[own]), np.nan_to_num(rows.rates[own]))
    least = np.where(cohort.exposure > 0, losses, np.inf).min(axis=-1, keepdims=True)
    if not ((extra := (losses - least).clip(min=0.0)) > 1e-12).any():
        return source
    unharmed = replace(
        cohort,
        close="stop" if grid.close == "stop" else "die",
        radix=cohort.radix if observed is None else observed[groups, None],
        exposure=None,
    )
    thinned = replace(
        unharmed,
        rates=np.concatenate([cohort.rates, extra[..., None, :]], axis=-1),
        origin=np.append(cohort.origin, np.arange(cohort.size)),
        destination=np.append(cohort.destination, np.full(cohort.size, cohort.size)),
    )
    factors = np.nan_to_num(ratio(unharmed.course().at_risk, thinned.course().at_risk), nan=1.0)
    moves.sheet.note(
        "losses",
        "Losses differ by state, so for the entry rates each state's exposure was restored to "
        "what it would have been had they not.",
    )
    return replace(source, cohort=replace(cohort, exposure=cohort.exposure * factors))


def _source(
    rows: RateRows, members: Ints, grid: Grid, mix: Floats, kind: str, seed: int
) -> BirthDeathSource:
    """Lay out the rows `members` by (group, age, move), never by pairs of states."""
    moves, possible = rows.moves, possible_moves(rows.moves)
    (size, columns), (origin, destination) = possible.shape, np.nonzero(possible)
    groups, group = np.unique(moves.groups.codes[members], return_inverse=True)
    shape = (len(groups), 1, len(grid.ages), 1, len(origin))
    limits.check("table cells", int(np.prod(shape)))
    age = np.searchsorted(grid.ages, moves.ages.start[members])
    keys = moves.origin[members] * columns + moves.destination[members]
    index = np.full(shape, -1)
    index[group, 0, age, 0, np.searchsorted(origin * columns + destination, keys)] = members
    absent = (index < 0).any(axis=(0, 1, 2, 3))
    note_absent(moves, zip(origin[absent], destination[absent], strict=True))

    rates = np.append(rows.rates, 0.0)[index]
    missing, rates = np.isnan(rates), np.nan_to_num(rates)
    events = np.zeros(shape) if rows.events is None else np.append(rows.events, 0.0)[index]
    exposure = None
    if kind == "cohort" and rows.exposure is not None:
        exposure = np.zeros((len(groups), 1, len(grid.ages), size))
        np.fmax.at(exposure[:, 0], (group, age, moves.origin[members]), rows.exposure[members])
    endless = np.zeros((len(groups), size), dtype=bool)
    if grid.close == "open":
        last = np.zeros((len(groups), size, columns))
        last[:, origin, destination] = rates[:, 0, -1, 0]
        endless = trapped(last)

    problems = {
        (g, len(grid.ages) - 1, i): (NO_WAY_OUT, -1) for g, i in np.argwhere(endless).tolist()
    }
    for g, _, x, _, move in np.argwhere(missing).tolist():
        problems[g, x, int(origin[move])] = NO_RATE, int(index[g, 0, x, 0, move])
    gaps = tuple(
        Gap(
            g,
            (x, i),
            f"{moves.sheet.name if row < 0 else moves.sheet.place(row)}: {moves.states.living[i]} "
            f"at age {number(grid.ages[x])}{moves.groups.phrase(int(groups[g]))} {problem}",
        )
        for (g, x, i), (problem, row) in sorted(problems.items())
    )
    cohort = BirthDeathCohort(
        rates,
        origin,
        destination,
        grid.widths,
        grid.close,
        np.broadcast_to(mix, endless.shape)[:, None, None].copy(),
        exposure,
        endless[:, None, None].astype(float),
    )
    streams = tuple(groups.tolist())
    return BirthDeathSource(cohort, np.nan_to_num(events), missing, gaps, streams, seed)


def _drift_notes(blocks: list[Block], rows: RateRows, kind: str) -> list[Note]:
    """Say where the states' sum is furthest from the number alive, and which states were thin."""
    worst, in_one, excess, thin = [], 0.0, 0.0, np.zeros(len(rows.moves.states.living), dtype=bool)
    for block in blocks:
        cohort = block.source.estimate(slice(0, len(block.groups)))
        assert isinstance(cohort, BirthDeathCohort)
        course = cohort.course()
        errors = course.survivors - cohort.exact_survivors(cohort.radix)[..., 0, :]
        drift, in_one = errors.sum(axis=-1)[:, 0], max(in_one, np.abs(errors).max())
        group, age = np.unravel_index(np.abs(drift).argmax(), drift.shape)
        place = number(block.grid.ages[age]) + rows.moves.groups.phrase(int(block.groups[group]))
        worst.append((float(drift[group, age]), place))
        excess = max(excess, np.abs((course.person_years - course.at_risk).sum(axis=-2)).max())
        thin |= (course.arrivals > 0).any(axis=(0, 1, 2))
    largest, place = max(worst, key=lambda each: abs(each[0]))
    note = (
        f"The states need not add up to the number alive. The largest drift is {largest:+z.3%} of "
        f"the radix, at age {place} (see --measure drift); no one state is more than {in_one:.3%} "
        "from its number under constant rates."
    )
    if max(abs(largest), in_one) > LARGE_DRIFT:
        cause = "A radix unlike the cohort's, or losses that --lost does not name, cause it; use "
        remedy = f"{cause}--kind period or" if kind == "cohort" else "Use narrower intervals or"
        notes = [warn("drift", f"{note} That is large. {remedy} mslt rates.")]
    else:
        notes = [Note("drift", note)]
    if excess > LARGE_EXCESS:
        notes.append(
            warn(
                "fast-change",
                "Some states change too fast for person-years to be the mean of survivors at both "
                f"ends of an interval: an expectancy is off by about {excess:.2g} years. Use "
                "narrower intervals or mslt rates.",
            )
        )
    if thin.any():
        notes.append(
            Note(
                "arrivals",
                "Where a state held fewer people than entered it "
                f"({listing(np.array(rows.moves.states.living)[thin])}), its entries were added as "
                "arrivals rather than as a birth rate.",
            )
        )
    return notes
