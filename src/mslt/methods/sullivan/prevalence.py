"""Prevalence by age group, and reading it from a table of `age, prevalence`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.core.sullivan import covariance_with_errors, multinomial_covariance
from mslt.errors import MsltError
from mslt.inputs.grid import read_ages, read_widths
from mslt.inputs.groups import Groups, with_groups
from mslt.inputs.moves import fill_blanks, scaled
from mslt.inputs.rates import read_probabilities
from mslt.inputs.respondents import HEALTHY, UNHEALTHY, health_states
from mslt.io.ages import Ages
from mslt.io.columns import Labels
from mslt.io.mortality import mortality_roles
from mslt.io.selection import refuse_repeats
from mslt.io.sheet import Sheet
from mslt.phrases import count

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Shares printed as whole per cents can miss a sum of 1 by this much.
ROUNDING = 0.015
# Rounded standard errors can miss, by this share of the largest, any that shares could have.
ERROR_ROUNDING = 0.1
NO_ERROR = 1e-12
LARGE_SAMPLE = 100


@dataclass(frozen=True)
class Prevalence:
    """The shares of S states in C cells, sorted by group and age.

    Attributes
    ----------
    sheet, rows : (C,)
        A row of the sheet for each cell, to name in errors.
    groups
        Its codes give each cell's group.
    shares : (C, S)
        NaN where blank.
    n : (C,), optional
        The number of people behind each cell.
    covariance : (C, S, S), optional
        Where it is not that of a simple random sample of `n`.
    design : (C * S, C * S), optional
        The covariance of all shares, where cells are not independent.
    institutions : (C,), optional
    freedom : (groups,), optional
        The degrees of freedom of `design`. `most_freedom` is the whole sample's.
    respondents, population : (C,), optional
        The people surveyed, where they are not `n`, and the people whom they stand for.
    """

    sheet: Sheet
    rows: Ints
    groups: Groups
    ages: Ages
    states: tuple[str, ...]
    shares: Floats
    n: Floats | None = None
    covariance: Floats | None = None
    design: "csr_array | None" = None
    institutions: Floats | None = None
    freedom: Floats | None = None
    most_freedom: float = np.inf
    respondents: Floats | None = None
    population: Floats | None = None

    @property
    def people(self) -> Floats | None:
        return self.n if self.respondents is None else self.respondents

    @property
    def has_errors(self) -> bool:
        return not (self.n is None and self.covariance is None)

    def frame(self) -> pd.DataFrame:
        """Return `[groups], age, state, prevalence[, se][, n]`."""
        cell, state = np.indices(self.shares.shape).reshape(2, -1)
        columns = {
            "age": pd.to_numeric(self.ages.start[cell], downcast="integer"),
            "state": np.array(self.states)[state],
            "prevalence": self.shares.ravel(),
        }
        if self.design is not None:
            columns["se"] = np.sqrt(self.design.diagonal().clip(min=0.0))
        elif self.covariance is not None:
            columns["se"] = np.sqrt(self.covariance[cell, state, state])
        elif self.n is not None:
            columns["se"] = np.sqrt(multinomial_covariance(self.shares, self.n)[cell, state, state])
        if self.n is not None:
            # Counts with no variation behind them say nothing of their error.
            columns["se"] = np.where(columns["se"] > NO_ERROR, columns["se"], np.nan)
            columns["n"] = pd.to_numeric(self.n[cell], downcast="integer")
        return with_groups(self.groups.frame.iloc[self.groups.codes[cell]], pd.DataFrame(columns))


def read_prevalence(
    sheet: Sheet,
    groups: Groups,
    state: str | None,
    unhealthy: options.Names,
    institutions: str | None,
    per: float | None,
    blank: str | None,
    is_pooled: bool = False,
) -> Prevalence:
    """Read one row for each age, or with a `state` column one for each age and state."""
    ages = read_ages(sheet)
    values = fill_blanks(sheet, read_probabilities(sheet, per, "prevalence"), blank).clip(max=1.0)
    labels = None if state is None else sheet.labels(state)
    keys = [groups.codes, ages.start] + ([] if labels is None else [labels.codes])
    claimed = [
        "age",
        "prevalence",
        "n",
        "se",
        "width",
        *mortality_roles(sheet).values(),
        *groups.frame.columns,
    ]
    claimed += [name for name in (state, institutions) if name]
    refuse_repeats(sheet, keys, claimed, "age" if labels is None else "age and state")
    cell, rows = cells_of(groups.codes, ages.start)
    errors = scaled(sheet, "se", per) if sheet.has("se") else None

    if labels is None:
        if unhealthy is not None:
            raise MsltError(
                f"--unhealthy picks among states, and {sheet.name} has no state column."
            )
        states: tuple[str, ...] = (HEALTHY, UNHEALTHY)
        shares, merge = np.column_stack([1 - values[rows], values[rows]]), np.eye(2)
        spread = None if errors is None else np.column_stack([errors[rows]] * 2)
    else:
        sheet.refuse(labels.codes < 0, str(state), "is no state. Fill it in, or remove the row.")
        states, merged = health_states(sheet, labels, str(state), unhealthy)
        merge = np.eye(len(states))[merged]
        shares = _summing_to_one(sheet, cell, _by_state(cell, labels, values))
        spread = None if errors is None else _by_state(cell, labels, errors)

    # The error of a share that is 0 or 1 by convention, as at age 0, is often left blank.
    uncertain = (shares.max(axis=1) < 1)[cell] & (values > 0)
    n = covariance = None
    if spread is not None and errors is not None:
        sheet.refuse(np.isnan(errors) & uncertain, "se", "is no standard error. Fill it in.")
        sheet.refuse(errors > 0.5, "se", "is too large for a share. Use the scale of prevalence.")
        covariance = merge.T @ _covariance(sheet, cell, shares, np.nan_to_num(spread)) @ merge
    elif sheet.has("n"):
        n = _sample_sizes(sheet, cell, rows, uncertain, ages)
    if precision := next((role for role in ("se", "n") if sheet.has(role)), None):
        _warn_of_copies(sheet, rows, groups.codes[rows], shares, precision)
    living_in = population = respondents = None
    if is_pooled and sheet.has("population"):
        population = one_per_cell(sheet, "population", scaled(sheet, "population", None), cell)
    if n is None and sheet.has("n"):
        # Each state's row has its own people, or repeats those of the age group.
        by_cell = pd.Series(scaled(sheet, "n", None)).groupby(cell)
        respondents = by_cell.sum().where(by_cell.nunique() > 1, by_cell.max()).to_numpy()
    if institutions is not None:
        living_in = one_per_cell(
            sheet, institutions, read_institutions(sheet, institutions, per), cell
        )
    return Prevalence(
        sheet,
        rows,
        Groups(groups.frame, groups.codes[rows]),
        Ages(ages.start[rows], _ends(sheet, ages, rows, groups.codes)),
        states,
        shares @ merge,
        n,
        covariance,
        institutions=living_in,
        respondents=respondents,
        population=population,
    )


def cells_of(groups: Ints, ages: Floats) -> tuple[Ints, Ints]:
    """Number the pairs of group and age in order. Returns each row's cell, and a row for each."""
    starts, age = np.unique(ages, return_inverse=True)
    _, rows, cell = np.unique(groups * len(starts) + age, return_index=True, return_inverse=True)
    return cell, rows


def one_per_cell(sheet: Sheet, role: str, values: Floats, cell: Ints) -> Floats:
    """Return the value that the rows of each cell give, refusing rows that disagree."""
    found = np.full(cell.max() + 1, np.nan)
    np.fmax.at(found, cell, values)
    problem = "differs from another state's at this age. Give the whole age group's on each row."
    sheet.refuse(values < found[cell], role, problem)
    return found


def read_institutions(sheet: Sheet, column: str, per: float | None) -> Floats:
    """Read each row's share of people who live in institutions."""
    values = read_probabilities(sheet, per, column).clip(max=1.0)
    sheet.refuse(np.isnan(values), column, "is no share in institutions. Write 0 for none.")
    return values


def _ends(sheet: Sheet, ages: Ages, rows: Ints, groups: Ints) -> Floats:
    """Return where each cell says it ends. Only a label can close a group's last cell."""
    stated = (ages.start + read_widths(sheet, ages))[rows]
    inner = np.append(np.diff(groups[rows]) == 0, False)
    return np.where(inner & ~np.isinf(ages.end[rows]), stated, ages.end[rows])


def _by_state(cell: Ints, labels: Labels, values: Floats) -> Floats:
    laid_out = np.zeros((cell.max() + 1, len(labels.names)))
    laid_out[cell, labels.codes] = values
    return laid_out


def _summing_to_one(sheet: Sheet, cell: Ints, shares: Floats) -> Floats:
    totals = shares.sum(axis=1)
    miss = np.abs(totals - 1)
    for bad in np.flatnonzero(miss > ROUNDING):
        raise MsltError(
            f"{sheet.place(*np.flatnonzero(cell == bad))}: the states' prevalences sum to "
            f"{totals[bad]:.6g}, not 1. Give every state a row, the healthy too, or correct them."
        )
    if rescaled := int((miss > 1e-9).sum()):
        sheet.note(
            "rescaled",
            f"{count(rescaled, 'set')} of prevalences missed a sum of 1, by "
            f"{np.nanmax(miss):.2g} at most; each was divided by its sum.",
        )
    if len(cell) < shares.size:
        sheet.note(
            "absent-states", "A state that has no row at some age has a prevalence of 0 there."
        )
    return shares / totals[:, None]


def _covariance(sheet: Sheet, cell: Ints, shares: Floats, errors: Floats) -> Floats:
    covariance = covariance_with_errors(np.nan_to_num(shares), errors)
    achieved = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    miss = np.abs(achieved - errors).max(axis=1) / np.maximum(errors.max(axis=1), 1e-300)
    for bad in np.flatnonzero(miss > ERROR_ROUNDING):
        raise MsltError(
            f"{sheet.place(*np.flatnonzero(cell == bad))}: shares that sum to 1 cannot have these "
            "standard errors, since one exceeds all the others together. Correct them, or give n."
        )
    if miss.max() > 1e-3:
        sheet.note(
            "rescaled", f"Standard errors moved by {miss.max():.1%} at most, to suit a sum of 1."
        )
    if sheet.has("n"):
        sheet.note(
            "unused-columns", "The standard errors of prevalence are those in se; n was not used."
        )
    return covariance


def _sample_sizes(sheet: Sheet, cell: Ints, rows: Ints, uncertain: Bools, ages: Ages) -> Floats:
    n = one_per_cell(sheet, "n", scaled(sheet, "n", None), cell)
    sheet.refuse(~(n >= 1)[cell] & uncertain, "n", "is no sample size. Give the people surveyed.")
    steps = np.diff(ages.start[rows])
    if (steps > 0).sum() > 1 and (n[:-1] == steps)[steps > 0].all():
        raise MsltError(
            f"{sheet.name}: the column {sheet.column('n')!r} holds the widths of the age groups, "
            "but n is the number of people surveyed. Rename it width, or use --column n=NAME."
        )
    return np.where(n >= 1, n, np.nan)


def _warn_of_copies(sheet: Sheet, rows: Ints, groups: Ints, shares: Floats, precision: str) -> None:
    """Look for one estimate copied down the ages of its group, which would pass for several."""
    given = np.column_stack([shares, sheet.numbers(precision)[rows]])
    same = (given[1:] == given[:-1]).all(axis=1) & (shares[1:].max(axis=1) < 1)
    run = same[1:] & same[:-1]
    # Among many small samples, some agree by chance.
    if precision == "n" and 2 * len(np.unique(groups[2:][run])) <= groups.max():
        run &= given[2:, -1] >= LARGE_SAMPLE
    if run.any():
        first = int(run.argmax())
        sheet.warn(
            "copied-prevalence",
            f"{sheet.place(*rows[first : first + 3])} repeat one prevalence and {precision}, "
            "and count as separate samples. If they are one age group's estimate, standard "
            "errors are too small: give it once, and the life table in --mortality FILE.",
        )
