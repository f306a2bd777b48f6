"""Birth cohorts: a new table whose rates are read along the diagonals of tables by year."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.arguments import does_nothing
from mslt.arrays import Floats, Ints
from mslt.core import diagonals
from mslt.core.cohorts import Cohort, MarkovCohort
from mslt.core.diagonals import Blend, Part, time_shares
from mslt.core.durations import DurationCohort
from mslt.errors import GroupFailure, MsltError
from mslt.inputs.calendar import Periods, read_births, read_periods
from mslt.inputs.grid import Grid
from mslt.inputs.groups import with_groups
from mslt.inputs.improvement import Improvement, read_improvement
from mslt.inputs.states import States
from mslt.notes import Note, warn
from mslt.phrases import fold, listing, number, pairs
from mslt.results.calibration import IN_STEPS
from mslt.results.course import has_rates, unmixed
from mslt.results.data import Block, Gap, Source, TableData
from mslt.results.nudging import in_small_steps
from mslt.results.reliability import evidence
from mslt.results.rows import row_codes
from mslt.results.scenarios import check_changed, scalable

# Fewer survivors than this share of a cohort cannot move its results.
FEW = 1e-4


@dataclass(frozen=True)
class _Year:
    """The table of one calendar period, and the steps that each of its gaps changes."""

    source: Source
    place: slice
    grid: Grid
    layout: tuple[Any, ...]
    gaps: tuple[tuple[Gap, Ints], ...]


@dataclass(frozen=True)
class _Diagonals(Source):
    """`parts` has, for each cohort, what it takes from each of the `years`.

    A gap's cell is a year, and the number of the gap among that year's.
    """

    years: Mapping[int, _Year]
    parts: tuple[Mapping[int, Part], ...]
    widths: Floats

    @property
    def cells(self) -> int:
        return max(year.source.cells for year in self.years.values())

    def estimate(self, groups: slice) -> Cohort:
        return Blend.stacked(self._blends(groups, lambda _, y: y.source.estimate(y.place)))

    def sample(self, groups: slice, draws: slice) -> Cohort:
        return Blend.stacked(self._blends(groups, lambda _, y: y.source.sample(y.place, draws)))

    def gaps(self, groups: slice) -> Sequence[Gap]:
        return [
            Gap(group, (key, place), gap.message)
            for group in range(groups.start, groups.stop)
            for key, part in self.parts[group].items()
            for place, (gap, steps) in enumerate(self.years[key].gaps)
            if np.isin(np.minimum(part.steps, len(self.years[key].grid.ages) - 1), steps).any()
        ]

    def probe(self, groups: slice, gaps: Sequence[Gap]) -> Cohort:
        def blend(group: int) -> Blend:
            cells = [gap.cell for gap in gaps if gap.group == group]

            def table(key: int, year: _Year) -> Cohort:
                own = [year.gaps[place][0] for each, place in cells if each == key]
                source = year.source
                return source.probe(year.place, own) if own else source.estimate(year.place)

            return self._blends(slice(group, group + 1), table)[0]

        return Blend.stacked([blend(group) for group in range(groups.start, groups.stop)])

    def _blends(self, groups: slice, table: Callable[[int, _Year], Cohort]) -> list[Blend]:
        """Make each year's table once, and hold only one at a time."""
        cohorts = [(Blend(self.widths), parts) for parts in self.parts[groups]]
        for key in dict.fromkeys(key for _, parts in cohorts for key in parts):
            made = table(key, self.years[key])
            for blend, parts in cohorts:
                if key in parts:
                    blend.add(made, parts[key])
        return [blend for blend, _ in cohorts]


def birth_cohorts(
    data: TableData, cohorts: options.Names, improve: Any, base_year: float | None
) -> TableData:
    """Return a table with the group column `cohort` in place of that of calendar time."""
    births, data = read_births(cohorts), data if improve is None else scalable(data)
    sample = data.blocks[0].source.estimate(slice(0, 1))
    if not isinstance(unmixed(sample), MarkovCohort | DurationCohort):
        raise MsltError(
            "A birth cohort is read from each year's transitions, and Sullivan's and the "
            "birth-death method give only the number in each state. Build the table from rates, "
            "probabilities or a panel."
        )
    data = in_small_steps(data, "--cohort joins the rates of several years")
    if data.draws and data.interval == "delta":
        raise MsltError("--cohort joins the years draw by draw, so it needs random draws.")
    name, times = _calendar(data.groups, base_year)
    others = data.groups.drop(columns=name, errors="ignore")
    states, kinds = States(data.living, data.absorbing), row_codes(others, list(others.columns))
    families = list(pd.Series(kinds).groupby(kinds).indices.values())
    labels = others.iloc[[members[0] for members in families]]
    improvement = None if improve is None else read_improvement(improve, states, labels)

    tabled = {int(g): (b, place) for b in data.blocks for place, g in enumerate(b.groups)}
    blocks, blanks, origins, notes = [], dict[int, str](), [], []
    beyond: dict[tuple[bool, float], dict[int, float]] = {}
    for family, members in enumerate(families):
        periods = read_periods(name, [times[group] for group in members])
        members, first = members[periods.order], family * len(births)
        notes += [periods.doubt] if periods.doubt else []
        years = {int(g): _year(*tabled[g]) for g in members if g in tabled}
        if not years:
            reason = data.blanks.get(members[0], "It has no usable rows.")
            blanks |= dict.fromkeys(range(first, first + len(births)), reason)
            origins += [members[0]] * len(births)
            continue
        grid = _common_grid(years, name, times)
        declines = None if improvement is None else improvement.on(grid, family)
        made = {}
        for group, birth in enumerate(births, start=first):
            parts = dict(_parts(birth, grid, members, periods, declines))
            origins.append(next(iter(parts)))
            if absent := [key for key in parts if key not in years]:
                blanks[group] = _no_table(data, absent[0], birth)
            else:
                made[group] = parts
        if made:
            source = _Diagonals(years, tuple(made.values()), grid.widths)
            blocks.append(Block(np.array(list(made)), grid, source))
            check_changed(blocks[-1], "--cohort")
            own = [births[group - first] for group in made]
            for key, birth, age in _beyond(blocks[-1], own, periods, improvement is not None):
                beyond.setdefault(key, {}).setdefault(birth, age)
    if not blocks:
        raise MsltError(f"No cohort is left. {blanks[min(blanks)]}")

    notes = [warn(note.code, note.text) for note in dict.fromkeys(notes)]
    notes = [_rule(data), *notes, *_beyond_notes(beyond, improvement)]
    notes += [IN_STEPS] * (improvement is not None and not has_rates(sample))
    groups = labels.iloc[np.repeat(np.arange(len(labels)), len(births))]
    # `people` is shorter where scenarios repeat the groups.
    people = None if data.people is None else data.people[np.array(origins) % len(data.people)]
    least = [members[data.sampling_of(members).freedom.argmin()] for members in families]
    return replace(
        data.noted(*notes),
        groups=with_groups(groups, pd.DataFrame({"cohort": births * len(families)})),
        blocks=tuple(blocks),
        people=people,
        sampling=data.sampling and data.sampling.take(np.repeat(least, len(births))),
        screening=data.screening
        and replace(data.screening, evidence=evidence(len(groups)), blanks=blanks),
        inputs=(*data.inputs, *(improvement.files if improvement else ())),
        traits=(*data.traits, "cohorts"),
    )


def _calendar(groups: pd.DataFrame, base_year: float | None) -> tuple[str, list[Any]]:
    """Return the name of the column of calendar time, and each group's label there."""
    names = [name for name in groups.columns if fold(name) in options.CALENDAR]
    if names and base_year is not None:
        raise MsltError(f"--base-year is for a table without a column {names[0]}. Leave it out.")
    if base_year is not None:
        return "year", [options.finite("--base-year", base_year)] * len(groups)
    if len(names) != 1:
        raise MsltError(
            f"--cohort needs a table by year or by period, and this one is by "
            f"{listing(groups.columns) or 'age alone'}. Make it with --by year, or say which year "
            "all its rates are for, as in --base-year 2020."
        )
    return names[0], groups[names[0]].tolist()


def _year(block: Block, place: int) -> _Year:
    source, own = block.source, slice(place, place + 1)
    table = source.estimate(own)
    gaps = [(g, diagonals.changed_steps(table, source.probe(own, [g]))) for g in source.gaps(own)]
    return _Year(source, own, block.grid, diagonals.layout(table), tuple(gaps))


def _common_grid(years: Mapping[int, _Year], name: str, times: Sequence[Any]) -> Grid:
    """Return the longest grid. The others must be the same, or be open from one of its ages."""
    key, longest = max(years.items(), key=lambda item: len(item[1].grid.ages))
    for other, year in years.items():
        own, grid = year.grid, longest.grid
        shared = len(own.ages) if own.close == "open" else len(grid.ages) + 1
        is_same = own.close == grid.close and year.layout == longest.layout
        if not (is_same and np.array_equal(own.edges[:shared], grid.edges[:shared])):
            raise MsltError(
                f"--cohort needs the same ages and durations in every year, but those of {name}="
                f"{number(times[other])} differ from those of {name}={number(times[key])}. Give "
                "every year the same rows, or keep the years that have them with --where."
            )
    return longest.grid


def _parts(
    birth: int, grid: Grid, members: Ints, periods: Periods, declines: Floats | None
) -> Iterator[tuple[int, Part]]:
    """Yield the periods that a cohort lives through, in order. The outer two go on for ever."""
    end = periods.edges[-1]
    later = end + np.arange(1, max(birth + grid.edges[-1] + 2 - end, 1))
    edges = np.concatenate([[-np.inf], periods.edges[1:], later])
    shares, after = np.split(time_shares(birth, grid.ages, grid.widths, edges), [len(members)])
    shares[-1] += after.sum(axis=0)
    for place in np.flatnonzero(shares.any(axis=1)):
        steps, factors = np.flatnonzero(shares[place]), None
        if declines is not None and place == len(members) - 1:
            changes = np.zeros(declines.shape)
            for share, lag in zip(after, later - 0.5 - periods.middle, strict=True):
                now = share > 0
                changes[now] += share[now, None, None] * ((1 - declines[now]) ** lag - 1)
            factors = 1 + changes[steps] / shares[place, steps, None, None]
        yield int(members[place]), Part(steps, shares[place, steps], factors)


def _no_table(data: TableData, group: int, birth: int) -> str:
    reason = data.blanks.get(group, "It has no usable rows.")
    text = f"Those born in {birth} need the table for {pairs(data.group_values(group))}. {reason}"
    if not data.has_reasons:
        raise GroupFailure(text + data.advice)
    return text


def _beyond(
    block: Block, births: Sequence[int], periods: Periods, improves: bool
) -> Iterator[tuple[tuple[bool, float], int, float]]:
    """Yield the end of the data that a cohort passes (is it the last? when?), it, and its age."""
    grid, (first, end) = block.grid, periods.edges[[0, -1]]
    for place, birth in enumerate(births):
        if birth + grid.ages[0] < first - 1e-9:
            yield (False, first), birth, first - birth
        late = birth + 1 + grid.edges[1:] > end + 1e-9
        if late.any():
            born = block.source.estimate(slice(place, place + 1)).born_in(None)
            assert born is not None
            if improves or born.survivors[0, 0, late.argmax()].sum(axis=-1).max() > FEW:
                yield (True, end), birth, max(end - birth - 1, float(grid.ages[0]))


def _rule(data: TableData) -> Note:
    text = (
        "Each cohort is those born during one year. At each age it has the mean of the calendar "
        "years in which it passes that age, weighted by the time it spends in each: half and half "
        "for a single year of age. Any starting mix is that of the years in which it starts."
    )
    return Note("cohorts", text + " Each draw is read in the same way." * data.has_random_draws)


def _beyond_notes(
    beyond: Mapping[tuple[bool, float], Mapping[int, float]], improvement: Improvement | None
) -> Iterator[Note]:
    for (is_late, year), ages in beyond.items():
        side = "from" if is_late else "before"
        who = listing((f"{birth} {side} age {age:.4g}" for birth, age in ages.items()), 4)
        if not is_late:
            yield warn(
                "cohort-before-data",
                f"The data begin in {year:.6g}, so the first rates are used for earlier years: "
                f"for those born in {who}. Report only later ages, or choose later cohorts.",
            )
        elif improvement is None:
            yield warn(
                "cohort-after-data",
                f"The data end before {year:.6g}, so the last rates are held for later years: for "
                f"those born in {who}. If mortality goes on falling, that understates life. Give "
                "a yearly decline, as in --improve 0.01; --improve 0 keeps the last rates.",
            )
        else:
            yield Note(
                "improvement",
                f"From {year:.6g} on, {improvement.words}. Other rates stay as in the last year. "
                f"That concerns those born in {who}. Intervals do not cover this assumption.",
            )
    if improvement is not None:
        yield from improvement.notes
        if not any(is_late for is_late, _ in beyond):
            yield does_nothing("--improve", "no cohort lives past the last year of the data")
