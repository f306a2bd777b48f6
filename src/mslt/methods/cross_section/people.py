"""The ages of a survey's people, and the life table that goes with each."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.mortality import LifeTables
from mslt.inputs.respondents import Respondents
from mslt.methods.cross_section.line import finest_ages, mean_age
from mslt.phrases import count, listing, number, pairs

# Fewer people than this at the oldest age are no sign of a top code.
HEAP = 20


def with_ends(people: Respondents) -> Respondents:
    """Give each age that is a plain number the end of its interval."""
    sheet, start, labelled = people.sheet, people.start, people.end
    plain = np.unique(start[np.isnan(labelled)])
    if (plain != plain.round()).any():
        sheet.note("survey-ages", "The survey's ages have fractions, so they are taken as exact.")
        return replace(people, end=np.where(np.isnan(labelled), start, labelled))
    whole, place = np.unique(start, return_inverse=True)
    sizes = np.bincount(place, people.survey.frequencies)
    # An abridged scale begins 0, 1, 5.
    gaps = np.diff(whole[whole != 1])
    if len(gaps) and np.quantile(gaps, 0.5, method="lower") > 1:
        meaning = f"the starts of {number(gaps[0])}-year groups"
        if np.ptp(gaps):
            meaning = "the starts of groups, each running to the next"
        if len(plain) and (np.ptp(gaps) or (gaps[0] % 5 == 0 and whole[0] % 5)):
            sheet.warn(
                "doubtful-age-groups",
                f"The ages {listing(plain, 4)} are taken as the starts of groups. If they are "
                "not, write the groups, as in 65-74.",
            )
        ends = np.append(whole[1:], whole[-1] + gaps[-1])
    else:
        meaning, ends = "completed years", whole + 1
        is_heap = len(sizes) > 3 and sizes[-1] > max(2 * sizes[-4:-1].max(), HEAP)
        if is_heap and whole[-1] in plain:
            top = number(whole[-1])
            sheet.warn(
                "top-code",
                f"{sizes[-1]:,.0f} people are aged {top}, far more than at the ages before. If "
                f"{top} stands for all older ages too, write {top}+, or age's effect is biased.",
            )
    kind = meaning if len(plain) else "groups"
    sheet.note(
        "survey-ages", f"The survey's ages are {kind}; in the formula, age is the middle of each."
    )
    return replace(people, end=np.where(np.isnan(labelled), ends[place], labelled))


def merge_mortality(
    people: Respondents, mortality: LifeTables, drop: bool
) -> tuple[Respondents, Ints]:
    """Return the people whom the mortality file covers, and each one's cell."""
    cell = mortality.find(people.covariates)
    first, last = mortality.spans[:, cell]
    outside = (people.start < first - AGE_TOLERANCE) | (people.start > last - AGE_TOLERANCE)
    lost = (cell < 0) | outside
    if not lost.any():
        return people, cell
    keys = people.covariates.loc[cell < 0, mortality.cells.columns].drop_duplicates()
    absent = [f"({pairs(values)})" for values in keys.head(50).to_dict(orient="records")]
    if (ages := np.unique(people.start[outside & (cell >= 0)])).size:
        absent.append(f"age {listing(ages, 4)}")
    who = (
        f"{people.sheet.place(*people.rows[lost])}: {count(int(lost.sum()), 'person', 'people')} "
        "without a match in the mortality file"
    )
    if not drop:
        raise MsltError(
            f"{who}, which has nothing for {listing(absent, 5)}. Add it, say which values "
            "correspond with --match-values, or leave them out with --unmatched drop."
        )
    people.sheet.warn("unmatched", f"{who} left out.")
    return people.without(lost, "no match in the mortality file"), cell[~lost]


def pool_ages(people: Respondents, mortality: LifeTables) -> Respondents:
    """Widen each age that lies inside one interval of the mortality file to all of it."""
    edges = np.append(finest_ages(mortality), np.inf)
    place = np.maximum(np.searchsorted(edges, people.start + AGE_TOLERANCE, "right") - 1, 0)
    fits = people.end <= edges[place + 1] + AGE_TOLERANCE
    start = np.where(fits, edges[place], people.start)
    if (start != people.start).any():
        people.sheet.note(
            "survey-ages", "For the age dummies, ages are pooled to the mortality file's intervals."
        )
    end = np.where(fits, edges[place + 1], people.end)
    groups = pd.DataFrame({"start": start, "end": end}).drop_duplicates()
    groups = groups.sort_values(["start", "end"])
    for later in np.flatnonzero(
        groups["end"][:-1].to_numpy() > groups["start"][1:] + AGE_TOLERANCE
    ):
        raise MsltError(
            f"{people.sheet.place(*people.rows[groups.index[later : later + 2]])} have age groups "
            "that overlap, so neither can have a dummy. Recode them, or use a smooth term in age."
        )
    return replace(people, start=start, end=end)


def middle_ages(people: Respondents, mortality: LifeTables, cell: Ints) -> Floats:
    """Return the middle of each person's age interval; an open one takes its life table's mean."""
    middle = (people.start + people.end) / 2
    for start in np.unique(people.start[np.isinf(middle)]):
        members = np.isinf(people.end) & (people.start == start)
        cells, place = np.unique(cell[members], return_inverse=True)
        sizes = np.bincount(place, people.survey.frequencies[members])
        means = [mean_age(mortality.tables[each], start) for each in cells]
        middle[members] = mean = round(float(np.average(means, weights=sizes)), 1)
        people.sheet.note(
            "survey-ages",
            f"People aged {number(start)}+ are placed at {number(mean)}, the life table's mean "
            "age.",
        )
    return middle


def separated_groups(people: Respondents, separated: Bools, names: Collection[str]) -> list[str]:
    """Describe the values of age and of each of `names` whose people all have the one outcome."""
    found = []
    columns = {**{name: people.covariates[name] for name in names}, "age": people.start}
    rows = pd.DataFrame({"separated": separated, "unhealthy": people.state})
    for name, column in columns.items():
        cells = rows.groupby(column, observed=True).agg(
            separated=("separated", "all"), share=("unhealthy", "mean"), size=("unhealthy", "size")
        )
        cells = cells[cells["separated"] & cells["share"].isin([0, 1])]
        found += [
            f"{name}={number(value)} ({round(share * size)} of {size:,} unhealthy)"
            for value, _, share, size in cells.itertuples()
        ]
        if found:
            break
    return found
