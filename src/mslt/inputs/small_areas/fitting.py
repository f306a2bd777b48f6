"""`--smooth` and `--borrow`: the terms of each schedule, and the errors of the fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mslt import limits, options
from mslt.arrays import Bools, Floats, Ints
from mslt.core.parallel import generator, spans
from mslt.errors import MsltError
from mslt.inputs.small_areas.counts import Counts
from mslt.inputs.small_areas.request import SmallAreas, column_of, families
from mslt.io.sheet import Sheet
from mslt.phrases import count, listing, number
from mslt.stats.old_age import central_age
from mslt.stats.shrinkage import shrink
from mslt.stats.splines import Basis, b_splines, bends, expected, fit_splines, spline_basis

# Prior standard deviations, on the log scale, of the terms that a spline over age cannot follow.
INFANCY, CHILDHOOD, OPEN_PER_YEAR = 3.0, 2.0, 0.05
CHILD_AGE, CHILD_YEARS = 5.0, 3.0
# The scales of an area's level, slope and curvature. With many transitions the last are dropped.
DEVIATIONS, MOST_DEVIATIONS, MOST_CURVES = np.array([0.5, 0.25, 0.12]), 24, 40
FEWEST_AREAS = 3
# A line carried far beyond the data stops at a mean stay of a few days.
HIGHEST_LOG_RATE = 5.0
CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Fitted:
    """Smooth values (G, C, A), whose logs or log odds have K independent normal errors.

    Attributes
    ----------
    design : (R, C, A)
    roots : (G, K, R)
        What each error adds to the coefficients of `design`.
    shared, family : int, (G,)
        The first `shared` errors are the same in all the groups of a family.
    """

    values: Floats
    design: Floats
    roots: Floats
    shared: int
    family: Ints

    def slopes(self, groups: Ints | int) -> Floats:
        """Return what each error adds to the logs or log odds, (..., K, C, A)."""
        return np.tensordot(self.roots[groups], self.design, axes=1)

    def sources(self, groups: Ints) -> Ints:
        """Number the errors (groups, K), so that one which is shared has one number."""
        size = self.roots.shape[1]
        firsts = np.unique(self.family, return_index=True)[1][self.family[groups]]
        owner = np.where(np.arange(size) < self.shared, firsts[:, None], groups[:, None])
        return owner * size + np.arange(size)

    def factors(self, group: int, draws: slice, seed: int) -> Floats:
        """Return draws (D, C, A) of a group's rates, over their estimates."""
        size, own = draws.stop - draws.start, self.roots.shape[1] - self.shared
        shocks = [
            generator(seed, int(owner), draws.start, kind).standard_normal((size, errors))
            for kind, (owner, errors) in enumerate(
                [(self.family[group], self.shared), (group, own)]
            )
        ]
        changes = np.tensordot(np.hstack(shocks), self.slopes(group), axes=1)
        return np.exp(changes.clip(-3 * HIGHEST_LOG_RATE, HIGHEST_LOG_RATE))


@dataclass(frozen=True)
class _Curve:
    """One transition or share: its N cells among those of all parts, and its counts (G, N)."""

    name: str
    cells: Ints
    basis: Basis
    ages: Floats
    events: Floats
    exposure: Floats
    is_share: bool

    def varies(self, events: Floats, exposure: Floats) -> Bools:
        """Mark the rows of counts whose level is neither 0 nor, for a share, 1."""
        seen = events.sum(axis=-1)
        return (seen > 0) & ~(self.is_share & (seen >= exposure.sum(axis=-1) * (1 - 1e-12)))


def fit_schedules(parts: Sequence[Counts], asked: SmallAreas, sheet: Sheet) -> list[Fitted]:
    """Smooth some sets of counts for the same groups. Their errors are the same K."""
    groups, ends = parts[0].groups, np.cumsum([0, *(part.events[0].size for part in parts)])
    curves = [
        curve for part, first in zip(parts, ends, strict=False) for curve in _curves(part, first)
    ]
    penalty, column = asked.smooth_penalty, column_of(groups, asked.borrow)
    penalty = None if penalty is None else options.positive("--smooth-penalty", penalty)
    chosen = "chosen by REML" if penalty is None else f"of {number(penalty)}"
    if column is None:
        whole = _each_alone(curves, ends[-1], penalty)
        text = f"Each group's schedules are penalised splines over age, with a penalty {chosen}"
        sheet.note("smoothing", f"{text} (--smooth).")
    else:
        if groups[column].nunique() < FEWEST_AREAS or len(curves) > MOST_CURVES:
            raise MsltError(
                f"--borrow {column} needs at least {FEWEST_AREAS} areas and at most {MOST_CURVES} "
                f"transitions, but there are {groups[column].nunique():,} and {len(curves):,}. Use "
                "--smooth instead."
            )
        whole = _together(curves, ends[-1], penalty, families(groups, column))
        within = listing(groups.columns.drop(column))
        sheet.note(
            "borrowing",
            f"Each {column}'s schedules are those of all together{within and ' in its ' + within} "
            f"(splines with a penalty {chosen}), plus shrunk deviations of its own (--borrow). "
            "Extreme areas are pulled in, so the estimates vary less than the true values do.",
        )
    for curve in curves:
        if never := int((whole.values[:, curve.cells] == 0).all(axis=1).sum()):
            text = f"{curve.name} is never seen in {count(never, 'group')}, and stays 0 there."
            sheet.note("no-events", text)
    return [
        replace(
            whole,
            values=whole.values[:, first:last].reshape(part.events.shape),
            design=whole.design[:, first:last].reshape(-1, *part.events.shape[1:]),
        )
        for part, first, last in zip(parts, ends, ends[1:], strict=False)
    ]


def _curves(counts: Counts, first_cell: int) -> list[_Curve]:
    series, is_open = counts.series, np.isinf(counts.widths)
    beyond = central_age(counts.ages[-1]) - counts.ages[-1]
    middles = counts.ages + np.where(is_open, beyond, counts.widths / 2)
    exposure = counts.exposure / counts.dispersion
    events = counts.events / counts.dispersion * (exposure > 0)
    curves = []
    for curve in np.unique(series.curves):
        own, age = np.nonzero(series.covered & (series.curves == curve)[:, None])
        x, durations = middles[age], series.durations[own]
        basis = spline_basis(x)
        if is_open[age].any():
            basis = basis.beside(1.0 * is_open[age, None], OPEN_PER_YEAR * beyond)
        if series.is_death[own[0]] and counts.ages[age].min() < CHILD_AGE:
            basis = basis.beside(1.0 * (x[:, None] < 1), INFANCY)
            basis = basis.beside(np.exp(-x[:, None] / CHILD_YEARS), CHILDHOOD)
        if np.ptp(np.nan_to_num(durations)) > 0:
            basis = _by_duration(basis, x, durations)
        cells = first_cell + own * len(counts.ages) + age
        found = events[:, own, age], exposure[:, own, age]
        curves.append(_Curve(series.names[own[0]], cells, basis, x, *found, series.is_share))
    return curves


def _by_duration(basis: Basis, ages: Floats, durations: Floats) -> Basis:
    """Add a spline over duration, and a coarse one over both, each with its own penalty."""
    # Rates change fastest early in a stay, so knots are closer there.
    x = np.sqrt(durations / durations.max())
    both = b_splines(ages, 3)[:, :, None] * b_splines(x, 1)[:, None, :]
    basis = basis.beside(x[:, None] - x.mean(), 10.0)
    return basis.beside(bends(x, min(len(np.unique(x)), 8))).beside(both.reshape(len(x), -1))


def _blocks(curves: Sequence[_Curve], blocks: Sequence[Floats], cells: int) -> Floats:
    """Return (columns, cells), with each curve's block (N, columns) at its own cells."""
    rows = [np.zeros((block.shape[1], cells)) for block in blocks]
    for row, curve, block in zip(rows, curves, blocks, strict=True):
        row[:, curve.cells] = block.T
    return np.vstack(rows)


def _root(covariance: Floats) -> Floats:
    """Return `R` with `R.T @ R = covariance`."""
    return np.linalg.cholesky((covariance + covariance.swapaxes(-1, -2)) / 2).swapaxes(-1, -2)


def _values(linear: Floats, is_share: Bools | bool) -> Floats:
    return expected(np.where(is_share, linear, np.minimum(linear, HIGHEST_LOG_RATE)), is_share)


def _level(events: Floats, exposure: Floats) -> Floats:
    total = exposure.sum(axis=-1, keepdims=True)
    return events.sum(axis=-1, keepdims=True) / np.where(total > 0, total, np.nan)


def _each_alone(curves: Sequence[_Curve], cells: int, penalty: float | None) -> Fitted:
    design, size = _blocks(curves, [c.basis.design for c in curves], cells), len(curves[0].events)
    limits.check("table cells", size * len(design) ** 2)
    values, roots = np.full((size, cells), np.nan), np.zeros((size, len(design), len(design)))
    first = 0
    for curve in curves:
        x, columns = curve.basis.design, slice(first, first := first + len(curve.basis.penalty))
        values[:, curve.cells] = _level(curve.events, curve.exposure)
        varying = np.flatnonzero(curve.varies(curve.events, curve.exposure))
        for own in (varying[span] for span in spans(len(varying), 1 + CELLS_AT_ONCE // x.size)):
            counts = curve.events[own], curve.exposure[own]
            fit = fit_splines(curve.basis, *counts, curve.is_share, penalty)
            values[np.ix_(own, curve.cells)] = _values(fit.coefficients @ x.T, curve.is_share)
            roots[own, columns, columns] = _root(fit.covariance)
    return Fitted(values, design, roots, 0, np.arange(size))


def _together(curves: Sequence[_Curve], cells: int, penalty: float | None, family: Ints) -> Fitted:
    scales = DEVIATIONS[: max(1, MOST_DEVIATIONS // len(curves))]
    shapes = [
        np.polynomial.legendre.legvander(
            2 * (c.ages - c.ages.min()) / (np.ptp(c.ages) or 1.0) - 1, len(scales) - 1
        )
        * scales
        for c in curves
    ]
    x, z = _blocks(curves, [c.basis.design for c in curves], cells), _blocks(curves, shapes, cells)
    size = len(x) + len(z)
    limits.check("table cells", len(family) * size**2)
    values, roots = np.full((len(family), cells), np.nan), np.zeros((len(family), size, size))
    for areas in (np.flatnonzero(family == each) for each in range(family.max() + 1)):
        used, starts = [], []
        for curve in curves:
            totals = curve.events[areas].sum(axis=0)[None], curve.exposure[areas].sum(axis=0)[None]
            values[np.ix_(areas, curve.cells)] = _level(*totals)
            if curve.varies(*totals)[0]:
                used.append(curve)
                starts.append(fit_splines(curve.basis, *totals, curve.is_share, penalty))
        if not used:
            continue
        is_used = np.array([any(curve is each for each in used) for curve in curves])
        common = np.flatnonzero(np.repeat(is_used, [len(c.basis.penalty) for c in curves]))
        own = np.flatnonzero(np.repeat(is_used, len(scales)))
        held = np.concatenate([curve.cells for curve in used])
        is_share = np.concatenate([np.full(len(curve.cells), curve.is_share) for curve in used])
        terms = x[np.ix_(common, held)], z[np.ix_(own, held)]
        fit = shrink(
            terms[0].T,
            terms[1].T,
            np.concatenate([start.precision[0] for start in starts]),
            np.concatenate([start.coefficients[0] for start in starts]),
            np.hstack([curve.events[areas] for curve in used]),
            np.hstack([curve.exposure[areas] for curve in used]),
            is_share,
        )
        linear = fit.common @ terms[0] + fit.deviations @ terms[1]
        values[np.ix_(areas, held)] = _values(linear, is_share)
        root, own = _root(fit.common_covariance), len(x) + own
        roots[np.ix_(areas, common, common)] = root
        roots[np.ix_(areas, common, own)] = root @ fit.response.swapaxes(1, 2)
        roots[np.ix_(areas, own, own)] = _root(fit.own_covariance)
    return Fitted(values, np.vstack([x, z]), roots, len(x), family)
