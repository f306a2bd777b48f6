"""Prevalence from the records of a survey, with its design."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.errors import MsltError, warn
from mslt.inputs.groups import Groups, read_groups
from mslt.inputs.records import Account, read_states
from mslt.inputs.survey import Survey, read_survey
from mslt.io.ages import Ages
from mslt.io.columns import Labels
from mslt.io.sheet import Sheet
from mslt.methods.sullivan.prevalence import Prevalence, cells_of, health_states
from mslt.phrases import count, listing, number

AgeGroupsOption = float | str | Iterable[float] | None
DEFAULT_WIDTH = 5.0
# By default the oldest age groups are pooled until the last holds this many people.
OLDEST_GROUP = 25
FEW_PEOPLE = 10
FEW_DEGREES_OF_FREEDOM = 30


@dataclass(frozen=True)
class Records:
    """The usable rows of a survey, and an account of the others."""

    sheet: Sheet
    survey: Survey
    groups: Groups
    ages: Ages
    states: tuple[str, ...]
    state: Ints
    account: Account

    def without(self, rows: Bools, reason: str) -> "Records":
        if not rows.any():
            return self
        kept = ~rows
        return Records(
            self.sheet.take(kept),
            self.survey.take(kept),
            replace(self.groups, codes=self.groups.codes[kept]),
            Ages(self.ages.start[kept], self.ages.end[kept]),
            self.states,
            self.state[kept],
            self.account.without(reason, int(rows.sum())),
        )


def read_records(
    sheet: Sheet,
    by: Sequence[str],
    state: str,
    unhealthy: options.Names,
    design: tuple[str | None, str | None, str | None],
) -> Records:
    """Read one row for each person. `design` names the weight, strata and cluster columns."""
    sheet.require("age", state, *by)
    survey, ages, labels = read_survey(sheet, *design), sheet.ages(), read_states(sheet, state)
    sheet.refuse(ages.start < 0, "age", "is negative. Correct it, or list it in --missing.")
    faults = {"no age": np.isnan(ages.start), f"no {state}": labels.codes < 0}
    faults |= {
        f"no {name}": np.asarray(pd.isna(sheet.values(name, covariate=False))) for name in by
    }
    faults["weight 0"] = survey.weights == 0
    kept, account = np.ones(len(sheet), dtype=bool), Account(len(sheet))
    for reason, rows in faults.items():
        account = account.without(reason, int((rows & kept).sum()))
        kept &= ~rows
    if not kept.any():
        raise MsltError(f"{sheet.name}: no row has both an age and a {state}. Check the columns.")
    sheet = sheet.take(kept)
    states, places = health_states(
        sheet, Labels(labels.codes[kept], labels.names), state, unhealthy
    )
    return Records(
        sheet,
        survey.take(kept),
        read_groups(sheet, by),
        Ages(ages.start[kept], ages.end[kept]),
        states,
        places[labels.codes[kept]],
        account,
    )


def estimate_prevalence(
    records: Records, life_table_ages: Sequence[Floats], age_groups: AgeGroupsOption
) -> tuple[Prevalence, pd.DataFrame]:
    """Group the ages and return the weighted shares, with an account of the rows.

    `life_table_ages` are the starts of each group's mortality intervals.
    """
    start, end = np.full((2, len(records.state)), np.nan)
    members = pd.Series(records.groups.codes).groupby(records.groups.codes).indices
    for group, rows in members.items():
        ages = Ages(records.ages.start[rows], records.ages.end[rows])
        bounds = _bounds(ages, life_table_ages[group], age_groups)
        start[rows], end[rows] = _grouped(records, group, rows, bounds)
    young = np.isnan(start)
    records, start, end = records.without(young, "too young"), start[~young], end[~young]

    cell, rows = cells_of(records.groups.codes, start)
    size, survey, sheet = len(records.states), records.survey, records.sheet
    totals = np.bincount(cell * size + records.state, survey.weights, len(rows) * size)
    shares = totals.reshape(-1, size) / totals.reshape(-1, size).sum(axis=1, keepdims=True)
    n = np.bincount(cell).astype(float)
    design = None
    if survey.is_complex:
        design = survey.clusters.share_covariance(cell, records.state, survey.weights, shares)
    groups = replace(records.groups, codes=records.groups.codes[rows])
    ages = Ages(start[rows], end[rows])
    prevalence = Prevalence(sheet, rows, groups, ages, records.states, shares, n, design=design)
    _describe(records, prevalence)
    return prevalence, records.account.frame()


def _bounds(ages: Ages, intervals: Floats, age_groups: AgeGroupsOption) -> Floats:
    """Return the ages at which one group's age groups start."""
    labelled = np.isfinite(ages.end).any()
    if age_groups is None and labelled:
        return np.unique(ages.start)
    given: Sequence[float | str] = [DEFAULT_WIDTH]
    if age_groups is not None:
        given = options.names(age_groups if isinstance(age_groups, Iterable) else [age_groups])
    values = np.array([options.finite("--age-groups", value) for value in given])
    if len(values) != 1:
        if not len(values) or (np.diff(values) <= 0).any():
            raise MsltError("--age-groups needs a width, or rising ages such as 65,75,85.")
        return values[max(0, np.searchsorted(values, ages.start.min(), "right") - 1) :]

    width = options.positive("--age-groups", values[0])
    intervals = intervals[max(0, np.searchsorted(intervals, ages.start.min(), "right") - 1) :]
    bounds = intervals[np.unique(np.floor(intervals / width + 1e-9), return_index=True)[1]]
    later = bounds[1:][bounds[1:] <= ages.start[np.isinf(ages.end)].min(initial=np.inf)]
    if age_groups is None:
        later = later[later <= np.sort(ages.start)[-OLDEST_GROUP:][0]]
    return np.append(bounds[0], later)


def _grouped(records: Records, group: int, rows: Ints, bounds: Floats) -> tuple[Floats, Floats]:
    """Return the start and end of each row's age group; NaN for those below the first."""
    start, end = records.ages.start[rows], records.ages.end[rows]
    place = np.searchsorted(bounds, start + AGE_TOLERANCE, "right") - 1
    following = np.append(bounds, np.inf)[place + 1]
    if (split := end > following + AGE_TOLERANCE).any():
        raise records.sheet.error(
            int(rows[split.argmax()]),
            "age",
            f"spans the start of an age group at {number(following[split.argmax()])}. "
            "Give --age-groups that keep each label whole, as in 20,40,60.",
        )
    where = f"{records.sheet.name}: nobody{records.groups.phrase(group)}"
    if place.max() < 0:
        raise MsltError(
            f"{where} is aged {number(bounds[0])} or more, where the life table or --age-groups "
            "starts. Check the ages."
        )
    last = int(place.max())
    people = np.bincount(place[place >= 0])
    for empty in np.flatnonzero(people == 0):
        raise MsltError(
            f"{where} is aged from {number(bounds[empty])} to under {number(bounds[empty + 1])}, "
            "so prevalence there is unknown. Choose wider groups with --age-groups, as in 10 or "
            "65,75,85."
        )
    # Exact ages say nothing of where the last group ends; labels do.
    ends = np.append(bounds[1 : last + 1], end[place == last].max())
    return np.where(place >= 0, bounds[place], np.nan), ends[place]


def _describe(records: Records, prevalence: Prevalence) -> None:
    sheet, n = records.sheet, np.asarray(prevalence.n)
    top = "+" if np.isinf(records.ages.end).any() else ""
    oldest = np.fmax(
        records.ages.start, np.where(np.isinf(records.ages.end), 0, records.ages.end - 1)
    )
    ages = f"{number(records.ages.start.min())} to {number(oldest.max())}{top}"
    sheet.note(records.account.note(f"used, of people aged {ages}"))
    sheet.note(
        f"Age groups start at {listing(np.unique(prevalence.ages.start), 25)} (--age-groups)."
    )
    if (few := n < FEW_PEOPLE).any():
        first = int(few.argmax())
        sheet.note(
            warn(
                f"There are fewer than {FEW_PEOPLE} people in {count(int(few.sum()), 'age group')}"
                f", first at {number(prevalence.ages.start[first])}"
                f"{prevalence.groups.phrase(int(prevalence.groups.codes[first]))}, so standard "
                "errors are unreliable. Choose wider groups with --age-groups."
            )
        )
    freedom = records.survey.clusters.degrees_of_freedom
    if records.survey.is_complex and freedom < FEW_DEGREES_OF_FREEDOM:
        sheet.note(
            f"The design has {count(freedom, 'degree')} of freedom, so normal intervals are a "
            "little too narrow."
        )
