"""How the years spent in a state vary between people."""

import math
from collections.abc import Iterable

import numpy as np

from mslt import limits, options
from mslt.arrays import Floats
from mslt.core import occupation, passages
from mslt.core.cohorts import Cohort
from mslt.core.moments import Payments, central, moments
from mslt.core.parallel import expecting
from mslt.core.pieces import Continuous, flows_of
from mslt.core.recursion import backward
from mslt.errors import MsltError
from mslt.notes import Note
from mslt.phrases import number
from mslt.results.course import BETWEEN_PEOPLE, Course, course_of
from mslt.results.measures import Answer, measure
from mslt.results.view import View

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
# How far into an open last interval the lattice first reaches, in years.
OPEN_YEARS = 30.0
MOST_POINTS = 50_000


@measure("sd", any_age=True)
def sd(cohort: Cohort, view: View) -> Answer:
    course = course_of(cohort, view, "--measure sd")
    raw = moments(course.chain, Payments(course.members_and_total[None]), 2, view.at)
    axes = {"age": view.ages, "start": course.starts, "state": view.sets_and_total}
    return Answer(axes, central(course.weights @ raw)["sd"], notes=(BETWEEN_PEOPLE, *course.notes))


@measure("distribution", any_age=True)
def distribution(
    cohort: Cohort,
    view: View,
    quantiles: str | float | Iterable[float] = QUANTILES,
    resolution: float | None = None,
) -> Answer:
    course = course_of(cohort, view, "--measure distribution")
    shares = np.array(options.quantiles(quantiles))
    spacing, first_points, exact, notes = _lattice(course, view, resolution)
    # The lattice need reach only the last quantile, which is seldom further than this.
    steps, members = course.chain.intervals(), course.members_and_total
    means = backward(steps.p, steps.y)[..., view.at, :, :] @ members
    reach = (1 - 0.7 * math.log1p(-shares[-1])) * np.nan_to_num(means) / spacing
    most, columns = math.inf if course.chain.is_open else first_points, []
    for inside, likely in zip(members.T, np.moveaxis(reach, -1, 0), strict=True):
        points = int(np.clip(likely.max() + 2, 1, first_points))
        probabilities, none = _probabilities(course, view, inside, spacing, points)
        while points < most and (probabilities.sum(axis=-1) < shares[-1]).any():
            points = int(min(2 * points, most))
            probabilities, none = _probabilities(course, view, inside, spacing, points)
        years = spacing * occupation.quantiles(probabilities, none, shares, exact)
        if not exact and (view.until is not None or view.grid.close == "stop"):
            window = view.grid.ages[0] + course.chain.widths.sum() - view.ages
            # The lattice blurs those who have the whole window, so they are counted apart.
            cells, window = inside == 1, window[:, None, None]
            whole = course.weights[..., cells] @ passages.never_leaving(
                course.chain, cells, view.at
            )
            years = np.where(shares > 1 - whole + 1e-12, window, np.minimum(years, window))
        columns.append(np.concatenate([none[..., None], years], axis=-1))
    names = ["none", *(f"q{number(100 * share)}" for share in shares)]
    axes = {"age": view.ages, "start": course.starts, "statistic": names}
    note = Note(
        "measure",
        "`none` is the exact chance of no time in the state; q50 is the median of years in it.",
    )
    axes["state"] = view.sets_and_total
    return Answer(axes, np.stack(columns, axis=-1), notes=(note, *notes))


@measure("distribution-by-years", any_age=True)
def distribution_by_years(cohort: Cohort, view: View, resolution: float | None = None) -> Answer:
    course = course_of(cohort, view, "--measure distribution-by-years")
    spacing, points, _, notes = _lattice(course, view, resolution)
    found = [
        _probabilities(course, view, each, spacing, points)[0]
        for each in course.members_and_total.T
    ]
    values = np.stack(found, axis=-1)
    values[..., -1, :] += (1 - values.sum(axis=-2)).clip(min=0.0)
    lengths = np.round(spacing * np.arange(points), 9)
    axes = {"age": view.ages, "start": course.starts, "years_spent": lengths}
    note = Note(
        "measure",
        f"Values are the chance of each total; the last is for {number(lengths[-1])} or more.",
    )
    return Answer({**axes, "state": view.sets_and_total}, values, notes=(note, *notes))


def _lattice(
    course: Course, view: View, resolution: float | None
) -> tuple[float, int, bool, tuple[Note, ...]]:
    """Return the spacing and number of lattice points, whether they are exact, and notes."""
    chain, grid, narrowest = course.chain, view.grid, view.narrowest
    spacing = occupation.default_spacing(chain, narrowest)
    if resolution is not None:
        spacing = options.positive("--resolution", resolution)
        if spacing > narrowest or abs(narrowest / spacing - round(narrowest / spacing)) > 1e-3:
            raise MsltError(
                f"--resolution {number(spacing)} does not divide the table's interval of "
                f"{number(narrowest)} years. Try {number(narrowest / 10)}."
            )
        spacing = narrowest / round(narrowest / spacing)
    span = occupation.most_years(chain, spacing)[view.at[0] :].sum() + OPEN_YEARS * chain.is_open
    exact = occupation.exact_on(chain, spacing)
    notes = [BETWEEN_PEOPLE, *course.notes]
    if not isinstance(chain.pieces[0], Continuous) and grid.shown is None:
        notes.append(
            Note(
                "lattice",
                "This table's moves fall at fixed times in their intervals, so totals cluster, and "
                "a quantile can be half an interval from that of real lives.",
            )
        )
    if not exact:
        notes.append(
            Note(
                "lattice",
                f"Years are counted in steps of {number(spacing)} (--resolution). Time that falls "
                "between two steps is shared between them, which keeps the mean; each move is "
                "misplaced by less than a step"
                + (
                    ", or by less than an interval of the table." if grid.shown is not None else "."
                ),
            )
        )
    return spacing, math.ceil(span / spacing - 1e-6) + 1, exact, tuple(notes)


def _probabilities(
    course: Course, view: View, inside: Floats, spacing: float, points: int
) -> tuple[Floats, Floats]:
    if points > MOST_POINTS:
        raise MsltError(
            f"This distribution needs more than {MOST_POINTS:,} steps of {number(spacing)} years. "
            "Give a larger --resolution, or stop counting with --until."
        )
    limits.check("table cells", course.weights.size * points)
    chain, at, shown = course.chain, view.at, view.shown
    if view.grid.shown is not None:
        chain, at, shown = occupation.cut_at_points(chain, spacing, at, shown)
    # In cells of an ordinary table, the blocks cost about 15 and each lattice point a twentieth.
    with expecting(flows_of(chain.pieces[0]).size * (15 + points // 20)):
        return occupation.distribution(chain, inside, spacing, points, course.weights, at, shown)
