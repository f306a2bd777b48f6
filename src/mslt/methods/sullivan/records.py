"""Prevalence from the records of a survey, with its design."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.groups import Groups, read_groups
from mslt.inputs.respondents import Respondents, read_respondents
from mslt.inputs.small_areas.request import SmallAreas
from mslt.inputs.survey import SurveyOptions
from mslt.io.ages import Ages
from mslt.io.sheet import Sheet
from mslt.methods.sullivan.prevalence import Prevalence, cells_of
from mslt.phrases import count, listing, number
from mslt.results.sampling import group_notes

AgeGroupsOption = float | str | Iterable[float] | None
DEFAULT_WIDTH = 5.0
# By default the oldest age groups are pooled until the last holds this many people.
OLDEST_GROUP = 25
FEW_PEOPLE = 10


def read_records(
    sheet: Sheet, by: Sequence[str], state: str, unhealthy: options.Names, design: SurveyOptions
) -> tuple[Respondents, Groups]:
    """Read one row for each person, and the groups of those who are used."""
    sheet.require("age", state, *by)
    columns = pd.DataFrame(
        {name: sheet.values(name, covariate=False) for name in by}, index=range(len(sheet))
    )
    people = read_respondents(sheet, state, unhealthy, columns, design)
    return people, read_groups(sheet.take(people.rows), by)


def estimate_prevalence(
    people: Respondents,
    groups: Groups,
    life_table_ages: Sequence[Floats],
    age_groups: AgeGroupsOption,
    open_age: float | None,
    asked: SmallAreas,
) -> tuple[Prevalence, pd.DataFrame]:
    """Group the ages and return the weighted shares, with an account of the rows.

    `life_table_ages` are the starts of each group's mortality intervals.
    """
    start, end = np.full((2, len(people.rows)), np.nan)
    alike, sizes = groups.codes * (not asked.shares_ages), people.survey.frequencies
    known = [ages for ages in life_table_ages if len(ages)]
    if asked.shares_ages:
        life_table_ages = [reduce(np.intersect1d, known)]
        sizes = sizes / (1 if asked.smooths else len(groups.frame))
    for group, own in pd.Series(alike).groupby(alike).indices.items():
        intervals = life_table_ages[group] if len(life_table_ages[group]) else known[0]
        ages = Ages(people.start[own], people.end[own])
        bounds = _bounds(ages, sizes[own], intervals, age_groups)
        if open_age is not None:
            limit = options.finite("--open-age", open_age)
            bounds = np.append(bounds[bounds < limit], limit)
        whose = "" if asked.shares_ages else groups.phrase(group)
        start[own], end[own], problem = _grouped(people, whose, own, bounds)
        if problem and asked.shares_ages and (np.isnan(start).all() or not asked.smooths):
            raise MsltError(problem)
        if problem and not asked.shares_ages:
            asked.failures.add(groups.frame, group, problem)
    if (young := np.isnan(start)).all():
        raise MsltError(f"No group is left. {asked.failures.reasons[0]}")
    people, start, end, codes = (
        people.without(young, "too young"),
        start[~young],
        end[~young],
        groups.codes[~young],
    )

    cell, firsts = cells_of(codes, start)
    size, survey = len(people.states), people.survey
    totals = np.bincount(cell * size + people.state, survey.weights, len(firsts) * size)
    shares = totals.reshape(-1, size) / totals.reshape(-1, size).sum(axis=1, keepdims=True)
    design = freedom = None
    is_weighted = (survey.weights != survey.frequencies).any()
    if survey.is_complex:
        design = survey.resampling.share_covariance(cell, people.state, survey.weights, shares)
        freedom = survey.freedom_by(codes, len(groups.frame))
        if asked.borrow:
            freedom = np.full(len(freedom), float(survey.freedom))
        people.sheet.add(*group_notes(groups.frame, freedom, survey.freedom))
    prevalence = Prevalence(
        people.sheet,
        people.rows[firsts],
        replace(groups, codes=codes[firsts]),
        Ages(start[firsts], end[firsts]),
        people.states,
        shares,
        np.bincount(cell, survey.frequencies).astype(float),
        design=design,
        freedom=freedom,
        most_freedom=survey.freedom if survey.is_complex else np.inf,
        population=1.0 * np.bincount(cell, survey.weights) if is_weighted else None,
    )
    _describe(people, prevalence, asked)
    if freedom is not None and not asked.smooths:
        is_alone = survey.freedom_by(cell, len(firsts)) == 0
        _warn_of(
            prevalence, is_alone & (freedom[codes[firsts]] > 0), "is only one cluster or person"
        )
    return prevalence, people.account.frame()


def read_age_groups(age_groups: AgeGroupsOption) -> Floats:
    """Read a width, or the ages at which groups start."""
    given = options.names(age_groups if isinstance(age_groups, Iterable) else [age_groups])
    values = np.array([options.finite("--age-groups", value) for value in given])
    if not len(values) or (np.diff(values) <= 0).any():
        raise MsltError("--age-groups needs a width, or rising ages such as 65,75,85.")
    if len(values) == 1:
        options.positive("--age-groups", values[0])
    return values


def _bounds(ages: Ages, sizes: Floats, intervals: Floats, age_groups: AgeGroupsOption) -> Floats:
    """Return the ages at which one group's age groups start."""
    labelled = np.isfinite(ages.end).any()
    if age_groups is None and labelled:
        return np.unique(ages.start)
    values = read_age_groups(DEFAULT_WIDTH if age_groups is None else age_groups)
    if len(values) != 1:
        return values[max(0, np.searchsorted(values, ages.start.min(), "right") - 1) :]

    width = values[0]
    intervals = intervals[max(0, np.searchsorted(intervals, ages.start.min(), "right") - 1) :]
    bounds = intervals[np.unique(np.floor(intervals / width + 1e-9), return_index=True)[1]]
    later = bounds[1:][bounds[1:] <= ages.start[np.isinf(ages.end)].min(initial=np.inf)]
    if age_groups is None:
        oldest_first = np.argsort(-ages.start)
        enough = int(np.searchsorted(np.cumsum(sizes[oldest_first]), OLDEST_GROUP))
        later = later[later <= ages.start[oldest_first[min(enough, len(sizes) - 1)]]]
    return np.append(bounds[0], later)


def _grouped(
    records: Respondents, group: str, rows: Ints, bounds: Floats
) -> tuple[Floats, Floats, str]:
    """Return the start and end of each row's age group, NaN below the first, and any problem."""
    start, end = records.start[rows], records.end[rows]
    place = np.searchsorted(bounds, start + AGE_TOLERANCE, "right") - 1
    following = np.append(bounds, np.inf)[place + 1]
    if (split := end > following + AGE_TOLERANCE).any():
        raise records.sheet.error(
            int(records.rows[rows[split.argmax()]]),
            "age",
            f"spans the start of an age group at {number(following[split.argmax()])}. "
            "Give --age-groups that keep each label whole, as in 20,40,60.",
        )
    where = f"{records.sheet.name}: nobody{group}"
    if place.max() < 0:
        problem = (
            f"{where} is aged {number(bounds[0])} or more, where the life table or --age-groups "
            "starts. Check the ages."
        )
        return start * np.nan, end, problem
    last, problem = int(place.max()), ""
    people = np.bincount(place[place >= 0])
    for empty in np.flatnonzero(people == 0)[:1]:
        problem = (
            f"{where} is aged from {number(bounds[empty])} to under {number(bounds[empty + 1])}, "
            "so prevalence there is unknown. Choose wider groups with --age-groups, as in 10 or "
            "65,75,85."
        )
    # Exact ages say nothing of where the last group ends; labels do.
    ends = np.append(bounds[1 : last + 1], end[place == last].max())
    return np.where(place >= 0, bounds[place], np.nan), ends[place], problem


def _describe(records: Respondents, prevalence: Prevalence, asked: SmallAreas) -> None:
    sheet, n = records.sheet, np.asarray(prevalence.n)
    top = "+" if np.isinf(records.end).any() else ""
    oldest = np.fmax(records.start, np.where(np.isinf(records.end), 0, records.end - 1))
    ages = f"{number(records.start.min())} to {number(oldest.max())}{top}"
    sheet.add(*records.account.notes(f"used, of people aged {ages}"))
    sheet.note(
        "age-groups",
        f"Age groups start at {listing(np.unique(prevalence.ages.start), 25)} (--age-groups).",
    )
    if not (asked.smooths or asked.window):
        _warn_of(prevalence, n < FEW_PEOPLE, f"are fewer than {FEW_PEOPLE} people")


def _warn_of(prevalence: Prevalence, thin: Bools, what: str) -> None:
    if thin.any():
        first = int(thin.argmax())
        prevalence.sheet.warn(
            "thin-age-groups",
            f"There {what} in {count(int(thin.sum()), 'age group')}"
            f", first at {number(prevalence.ages.start[first])}"
            f"{prevalence.groups.phrase(int(prevalence.groups.codes[first]))}, so standard "
            "errors are unreliable. Choose wider groups with --age-groups.",
        )
