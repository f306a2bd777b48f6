"""The people of a survey taken once: their age, health, covariates and sample design."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.arrays import Floats, Ints
from mslt.grouping import collapse
from mslt.inputs.clusters import person_codes
from mslt.inputs.records import NO_AGE, Account, People, Records, read_states
from mslt.inputs.states import DEAD, classify
from mslt.inputs.survey import Survey, SurveyOptions, read_survey
from mslt.io.columns import Labels
from mslt.io.roles import LIKE_AN_ID
from mslt.io.sheet import Sheet
from mslt.phrases import count, fold, listing, position

HEALTHY, UNHEALTHY = "healthy", "unhealthy"
OLDEST_AGE = 130
# An identifier has at least this many values; "medicaid" and "covid" have few.
MANY_VALUES = 30


@dataclass(frozen=True)
class Respondents(Records):
    """One record for each row in use.

    Attributes
    ----------
    state : (records,)
        A place in `states`.
    start, end : (records,)
        The exact ages between which each is known to be. `end` is NaN for a plain number.
    """

    _each = ("state", "start", "end", "covariates", "survey")

    states: tuple[str, ...]
    state: Ints
    start: Floats
    end: Floats
    covariates: pd.DataFrame
    survey: Survey


def read_respondents(
    sheet: Sheet,
    state: str,
    unhealthy: options.Names,
    covariates: pd.DataFrame,
    design: SurveyOptions,
) -> Respondents:
    """Read the rows that have an age, a state, a weight above 0 and all their `covariates`."""
    ages, labels = sheet.ages(), read_states(sheet, state)
    for impossible, what in ((ages.start < 0, "negative"), (ages.start > OLDEST_AGE, "too great")):
        sheet.refuse(
            impossible,
            "age",
            f"is {what}, and no age in years. Correct it, or list it in --missing.",
        )
    used = Records(sheet, None, np.arange(len(sheet)), Account(len(sheet)))
    used = used.without(np.isnan(ages.start), NO_AGE)
    used = used.without(labels.codes[used.rows] < 0, f"no {state}").complete(covariates)
    used = used.without(design.counts_nobody(sheet)[used.rows], "weight 0")
    rows, codes = used.rows, labels.codes[used.rows]
    states, places = health_states(sheet.take(rows), Labels(codes, labels.names), state, unhealthy)
    return Respondents(
        sheet,
        None,
        rows,
        used.account,
        states,
        places[codes],
        ages.start[rows],
        ages.end[rows],
        covariates.iloc[rows].reset_index(drop=True),
        _read_design(sheet, rows, design),
    )


def _warn_of_repeats(sheet: Sheet, rows: Ints, used: set[str | None]) -> None:
    for name in (n for n in sheet.columns if re.search(LIKE_AN_ID, fold(n).replace("_", " "))):
        size = sheet.frame[name].iloc[rows].nunique(dropna=False)
        if name not in used and max(MANY_VALUES, len(rows) / 50) <= size < 0.9 * len(rows):
            sheet.warn(
                "repeated-ids",
                f"Rows are taken as independent, but {name!r} has {size:,} values in {len(rows):,} "
                f"rows. If it identifies people, add --column id={name}; if households or places, "
                f"--cluster {name}; otherwise --ignore {name}.",
            )


def _read_design(sheet: Sheet, rows: Ints, design: SurveyOptions) -> Survey:
    """Cluster the rows of one person, as in pooled waves, unless the design does so already."""
    people = None
    is_unclustered = not design.cluster and design.replicate_weights is None
    if is_unclustered and not sheet.has(design.id):
        _warn_of_repeats(sheet, rows, {*sheet.used, *map(sheet.find, design.columns)})
    elif is_unclustered:
        codes = person_codes(sheet, design.id)
        if design.strata:
            # People may be numbered afresh in each stratum.
            codes = collapse([codes, sheet.labels(design.strata).codes])[0]
        if (size := int((np.bincount(codes[rows]) > 0).sum())) < len(rows):
            people, design = People(codes, ()), replace(design, is_pooled=True)
            sheet.note(
                "repeated-ids",
                f"Rows with the same {sheet.column(design.id)} are one person's, so errors are "
                f"clustered on {count(size, 'person', 'people')}. If that column does not "
                "identify people, name one that does with --column id=NAME, or drop it.",
            )
    return read_survey(sheet, rows, people, design, is_domain=True)


def health_states(
    sheet: Sheet, labels: Labels, column: str, unhealthy: options.Names
) -> tuple[tuple[str, ...], Ints]:
    """Return the table's states, and the place among them of each of a column's labels."""
    limits.check("states", len(labels.names))
    for code, name in enumerate(labels.names):
        if fold(name) == DEAD:
            problem = f"is not a state of the living. Remove its rows, or add --missing={name}."
            sheet.refuse(labels.codes == code, column, problem)
    if unhealthy is None:
        states = classify(labels.names, labels.names, "none", [])
        return states.living, states.codes(Labels(np.arange(len(labels.names)), labels.names))
    merged = np.zeros(len(labels.names), dtype=np.int64)
    merged[[position("--unhealthy", name, labels.names) for name in options.names(unhealthy)]] = 1
    names = np.array(labels.names)
    sheet.note(
        "health-states",
        f"In the column {column!r}, unhealthy is {listing(names[merged == 1]) or 'nothing'}; "
        f"healthy is {listing(names[merged == 0]) or 'nothing'}.",
    )
    return (HEALTHY, UNHEALTHY), merged
