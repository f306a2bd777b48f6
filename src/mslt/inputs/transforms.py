"""The functions that a formula may call. What they learn from the data is plain lists and numbers.

Each goes on sensibly past the data, since life tables run to ages that few samples reach.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import stateful_transform

from mslt import limits
from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.phrases import listing, number, position

MOST_SPLINE_COLUMNS = 50
State = dict[str, Any]


@stateful_transform
def categories(values: Any, ref: Any = None, _state: State | None = None) -> pd.Series:
    """`C(x)`: dummies. A number between or past those seen takes the level below, or the first."""
    assert _state is not None
    values = pd.Series(values)
    numeric = pd.api.types.is_numeric_dtype(values)
    if "levels" not in _state:
        _state["levels"] = values.drop_duplicates().sort_values().tolist()
        limits.check("formula columns", len(_state["levels"]))
    levels = _state["levels"]
    if numeric:
        codes = np.maximum(np.searchsorted(levels, values.to_numpy() + 1e-9) - 1, 0)
    else:
        codes = pd.Index(levels).get_indexer(values)
    names = [number(level) for level in levels]
    result = pd.Categorical.from_codes(codes, names)
    if ref is not None:
        first = names[position("ref", _state.get("ref", number(ref)), names)]
        if number(ref) in getattr(first, "codes", ()):
            # A saved model has no codes.
            _state["ref"] = str(first)
        result = result.reorder_categories([first, *(name for name in names if name != first)])
    return pd.Series(result, index=values.index)


@stateful_transform
def b_spline(
    values: Any,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    degree: int = 3,
    _state: State | None = None,
) -> dict[int, Floats]:
    """`bs(x, df=4)`: B-splines, continued in a straight line past the data."""
    from scipy.interpolate import BSpline

    assert _state is not None
    degree = _size("degree", degree, 1)
    if "knots" not in _state:
        _refuse_both(df, knots)
        inner = _size("df", degree if df is None else df, degree) - degree
        _state["knots"] = _knots(values, knots, inner)
    edges = _learned_knots(_state)
    padded = [edges[0]] * degree + edges + [edges[-1]] * degree
    return _basis(BSpline(padded, np.eye(len(edges) + degree - 1), degree), edges, values)


@stateful_transform
def natural_spline(
    values: Any,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    _state: State | None = None,
) -> dict[int, Floats]:
    """`ns(x, df=3)` or `cr(x, df=3)`: natural cubic splines, straight past the data."""
    assert _state is not None
    if "knots" not in _state:
        _refuse_both(df, knots)
        _state["knots"] = _knots(values, knots, _size("df", 3 if df is None else df, 1) - 1)
    edges = _learned_knots(_state)
    return _basis(partial(_natural, np.array(edges)), edges, values)


@stateful_transform
def polynomial(values: Any, degree: int = 1, _state: State | None = None) -> dict[int, Floats]:
    """`poly(x, 2)`: powers of the standardised variable."""
    z = _standardised(values, _state)
    return {power: z**power for power in range(1, _size("degree", degree, 1) + 1)}


@stateful_transform
def center(values: Any, _state: State | None = None) -> Floats:
    assert _state is not None
    return np.asarray(values) - _state.setdefault("mean", float(np.mean(values)))


@stateful_transform
def scale(values: Any, _state: State | None = None) -> Floats:
    return _standardised(values, _state)


def _standardised(values: Any, state: State | None) -> Floats:
    assert state is not None
    x = np.asarray(values, dtype=float)
    return (x - state.setdefault("mean", float(x.mean()))) / state.setdefault("sd", float(x.std()))


def _size(name: str, value: Any, least: int) -> int:
    if not isinstance(value, int) or not least <= value <= MOST_SPLINE_COLUMNS:
        raise MsltError(f"{name} must be a whole number from {least} to {MOST_SPLINE_COLUMNS}")
    return value


def _refuse_both(df: int | None, knots: Sequence[float] | None) -> None:
    if df is not None and knots is not None:
        raise MsltError("a spline takes df or knots, not both")


def _knots(values: Any, given: Sequence[float] | None, inner: int) -> list[float]:
    x = np.asarray(values, dtype=float)
    knots = np.quantile(x, np.linspace(0, 1, inner + 2))
    if given is not None:
        knots = np.array([x.min(), *np.sort(np.ravel(given)), x.max()])
    if (np.diff(knots) <= 0).any():
        raise MsltError(
            f"a spline's knots ({listing(knots)}) must differ and lie inside the data. Lower df"
        )
    return [float(knot) for knot in knots]


def _learned_knots(state: State) -> list[float]:
    if len(state["knots"]) > MOST_SPLINE_COLUMNS + 1:
        raise MsltError(f"a spline may have {MOST_SPLINE_COLUMNS - 1} inner knots at most")
    return list(state["knots"])


def _natural(edges: Floats, x: Floats, derivative: int = 0) -> Floats:
    """Return (x, edges): the natural cubic spline that is 1 at each edge and 0 at the others.

    SciPy's takes longer to import than a register of millions takes to fit.
    """
    widths, heights = np.diff(edges), np.eye(len(edges))
    slopes, bends = np.diff(heights, axis=0) / widths[:, None], 0 * heights
    beside = np.diag(widths[1:-1], 1)[: len(widths) - 1, : len(widths) - 1]
    system = np.diag(2 * (widths[:-1] + widths[1:])) + beside + beside.T
    bends[1:-1] = np.linalg.solve(system, 6 * np.diff(slopes, axis=0))
    at = np.searchsorted(edges[1:-1], x, "right")
    past, width, low, high = (x - edges[at])[:, None], widths[at, None], bends[at], bends[at + 1]
    slope, cubic = slopes[at] - width * (2 * low + high) / 6, (high - low) / (6 * width)
    if derivative:
        return slope + past * (low + 3 * past * cubic)
    return heights[at] + past * (slope + past * (low / 2 + past * cubic))


def _basis(spline: Callable[..., Floats], edges: list[float], values: Any) -> dict[int, Floats]:
    x, rows = np.unique(np.asarray(values, dtype=float), return_inverse=True)
    inside = np.clip(x, edges[0], edges[-1])
    basis = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    # The columns sum to 1, so the first is left to the intercept.
    return {column: basis[rows, column] for column in range(1, basis.shape[1])}


def _as_number(values: Any) -> Any:
    return values * 1.0


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": _as_number,
    "C": categories,
    "bs": b_spline,
    "ns": natural_spline,
    "cr": natural_spline,
    "poly": polynomial,
    "center": center,
    "scale": scale,
    "log": lambda x: np.log(x),
    "exp": lambda x: np.exp(x),
    "sqrt": lambda x: np.sqrt(x),
    "abs": lambda x: np.abs(x),
    "min": lambda x, y: np.minimum(x, y),
    "max": lambda x, y: np.maximum(x, y),
}
# The functions that learn something from the data.
LEARNING = frozenset({"C", "bs", "ns", "cr", "poly", "center", "scale"})
