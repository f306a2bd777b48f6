"""Tables along the diagonals of the Lexis diagram: each step is a mean over calendar years."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mslt.arrays import Floats, Ints
from mslt.core.cohorts import Cohort
from mslt.core.durations import DurationCohort
from mslt.core.mixtures import MixtureCohort
from mslt.core.schedules import ProbabilitySchedule

Arrays = dict[str, Any]


def time_shares(birth: float, ages: Floats, widths: Floats, edges: Floats) -> Floats:
    """Return the share (periods, A) of each age interval that is lived between calendar `edges`.

    Births are spread evenly over the year from `birth`, so a single year of age is lived half in
    one calendar year and half in the next. The outer edges may be infinite.
    """
    since = np.clip(edges[:, None] - birth - ages, 0.0, 1 + widths)

    def ramp(delay: Floats | float) -> Floats:
        return np.maximum(since - delay, 0.0) ** 2 / 2

    shares = np.diff(ramp(0.0) - ramp(1.0) - ramp(widths) + ramp(1 + widths), axis=0) / widths
    shares = np.where(shares > 1e-9, shares, 0.0)
    return shares / shares.sum(axis=0)


@dataclass(frozen=True)
class Part:
    """What one year's table gives a birth cohort: `weights` for some of its `steps`.

    `factors` (steps, S, S + K) multiply the year's rates first.
    """

    steps: Ints
    weights: Floats
    factors: Floats | None = None


class Blend:
    """Adds up the parts of one birth cohort's table, whose steps have these `widths`."""

    def __init__(self, widths: Floats) -> None:
        self._widths = widths
        self._sums: Arrays = {}

    def add(self, year: Cohort, part: Part) -> None:
        """Add a table of one group. If it ends sooner, its open last step serves the later ages."""
        self._model, axis = year, _age_axis(year)
        own = np.minimum(part.steps, _flows(year).shape[axis] - 1)
        arrays = {name: values.take(own, axis) for name, values in _by_age(year).items()}
        if part.factors is not None:
            scaled = _rebuilt(year, arrays).scaled(part.factors)
            assert scaled is not None
            arrays["flows"] = _flows(scaled)
        for name, values in arrays.items():
            shape = (*values.shape[:axis], len(self._widths), *values.shape[axis + 1 :])
            if name not in self._sums:
                self._sums[name] = np.zeros(shape)
            weights = part.weights.reshape(-1, *[1] * (values.ndim - axis - 1))
            self._sums[name][(slice(None),) * axis + (part.steps,)] += weights * values
        for name, (values, step) in _at_one_age(year).items():
            weight = part.weights[part.steps == step % len(self._widths)].sum()
            self._sums[name] = self._sums.get(name, 0.0) + weight * values

    @staticmethod
    def stacked(blends: Sequence["Blend"]) -> Cohort:
        """Return the finished tables, as the groups of one batch."""
        first = blends[0]
        arrays = {
            name: np.concatenate(np.broadcast_arrays(*(each._sums[name] for each in blends)))
            for name in first._sums
        }
        if "dated" in arrays:
            arrays["dated"] = arrays["dated"] > 1 - 1e-9
        if "top" in arrays:
            arrays["top"] = arrays["top"].round().astype(np.int64)
        if not isinstance(_members(first._model), DurationCohort):
            arrays["widths"] = first._widths
        return _rebuilt(first._model, arrays)


def layout(year: Cohort) -> tuple[Any, ...]:
    """Return what tables must share, beside their ages, to be blended."""
    shape, axis, arrays = _flows(year).shape, _age_axis(year), _by_age(year)
    longest = arrays["top"].tobytes() if "top" in arrays else None
    return shape[2:axis], shape[axis + 1 :], longest, *arrays, *_at_one_age(year)


def changed_steps(year: Cohort, other: Cohort) -> Ints:
    """Return the steps in which two versions of a table differ; failing any, the last."""
    differs = np.moveaxis(_flows(year) != _flows(other), _age_axis(year), 0)
    steps = np.flatnonzero(differs.reshape(len(differs), -1).any(axis=1))
    return steps if len(steps) else np.array([len(differs) - 1])


def _members(cohort: Cohort) -> Any:
    return cohort.members if isinstance(cohort, MixtureCohort) else cohort


def _flows(cohort: Cohort) -> Floats:
    return np.asarray(_members(cohort).schedule.flows)


def _age_axis(cohort: Cohort) -> int:
    return 3 if isinstance(cohort, MixtureCohort) else 2


def _by_age(cohort: Cohort) -> Arrays:
    """Return the arrays that run over age, each with every leading axis in full."""
    schedule, axis = _members(cohort).schedule, _age_axis(cohort)
    by_move = schedule.flows.shape
    by_state = (*by_move[: axis + 1], by_move[-2])
    shapes = dict.fromkeys(("flows", "timing", "dated"), by_move) | {
        "ax": by_state,
        "top": by_state,
    }
    arrays = {name: getattr(schedule, name, None) for name in shapes}
    if isinstance(schedule, ProbabilitySchedule):
        arrays["dated"] = schedule.exact_times
    return {
        name: np.broadcast_to(values, np.broadcast_shapes(values.shape, shapes[name]))
        for name, values in arrays.items()
        if values is not None
    }


def _at_one_age(cohort: Cohort) -> dict[str, tuple[Floats, int]]:
    """Return the other arrays, each with the step that it belongs to."""
    members = _members(cohort)
    found: Arrays = {
        "radix": (members.radix, 0),
        "shares": (getattr(cohort, "shares", None), 0),
        "way_out": (getattr(members.schedule, "way_out", None), -1),
    }
    return {name: pair for name, pair in found.items() if pair[0] is not None}


def _rebuilt(cohort: Cohort, arrays: Arrays) -> Cohort:
    members, own = _members(cohort), dict(arrays)
    radix, shares = own.pop("radix", None), own.pop("shares", None)
    table: Cohort = replace(members, schedule=replace(members.schedule, **own), radix=radix)
    return MixtureCohort(table, shares) if isinstance(cohort, MixtureCohort) else table
