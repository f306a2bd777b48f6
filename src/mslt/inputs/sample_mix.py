"""Who starts in which state: as supplied, as observed in the sample, or from a model of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError, warn
from mslt.inputs.covariates import SIZE, WEIGHT
from mslt.inputs.formula import Design, collapse, learn_from_cells
from mslt.inputs.profiles import Profile, profile_matrices
from mslt.inputs.states import describe_mix, read_radix
from mslt.inputs.survey import Sampling
from mslt.inputs.uncertainty import Draws, ErrorPart
from mslt.phrases import count, fold, number, pairs
from mslt.stats import logit_errors

OBSERVED, MODELLED = "observed", "modelled"
AGE, STATE = "(age)", "(state)"
# Errors are kept for about this many counts, from the table's first age upwards.
MOST_CELLS = 600
FEW_PEOPLE = 30


@dataclass(frozen=True)
class MixModel:
    """A multinomial logit for the current state. `mapping` (S, P, Q) gives its coefficients."""

    design: Design
    age_names: Sequence[str]
    parameters: Floats
    mapping: Floats
    seen: Bools

    def shares(self, profiles: Sequence[Profile], age: float, draws: Draws) -> Floats:
        step = pd.DataFrame(dict.fromkeys(self.age_names, age), index=[0])
        rows = profile_matrices(self.design, profiles, step)[:, 0]
        coefficients = self.mapping @ draws.around(self.parameters).T
        logs = np.where(self.seen, np.einsum("gp,spd->gds", rows, coefficients), -np.inf)
        odds = np.exp(logs - logs.max(axis=-1, keepdims=True))
        return odds / odds.sum(axis=-1, keepdims=True)

    def record(self) -> dict[str, Any]:
        return {
            "design": self.design.record(),
            "age_names": self.age_names,
            "estimates": self.parameters,
            "mapping": self.mapping,
            "seen": self.seen,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "MixModel":
        arrays = record["estimates"], record["mapping"], record["seen"]
        return cls(Design.from_record(record["design"]), record["age_names"], *arrays)


@dataclass(frozen=True)
class StartingMix:
    """The sample's states by age. Its estimates are the weights of `cells`, then the model's.

    Attributes
    ----------
    cells
        The weight and the size of each state, by age class and the covariates that define groups.
    width
        Of an age class.
    window
        The ages that are pooled, whatever the table's first age.
    """

    living: Sequence[str]
    cells: pd.DataFrame
    width: float
    window: Sequence[float] | None
    model: MixModel | None

    def shares(
        self,
        radix: options.Assignments,
        profiles: Sequence[Profile],
        age: float,
        draws: Draws,
        notes: list[str],
    ) -> Floats | None:
        """Read `--radix` for tables that start at `age`. Returns (profiles, 1 + draws, S).

        `draws` are of this mix's estimates alone. None means that there is nothing to go on.
        """
        kind = fold(radix).replace("modeled", MODELLED) if isinstance(radix, str) else ""
        if kind in map(fold, self.living) or kind not in (OBSERVED, MODELLED):
            given = read_radix(radix, self.living, notes)
            if given is not None:
                return np.broadcast_to(given, (len(profiles), 1 + len(draws), len(given)))
        if kind == OBSERVED or (kind != MODELLED and self.model is None):
            return self._observed(profiles, age, draws, notes, is_asked=bool(kind))
        if self.model is None:
            raise MsltError("--radix modelled needs a model. Fit with --radix-formula 'age + sex'.")
        notes.append(
            f"Starting mix: at age {number(age)}, from a multinomial logit of the current state on "
            f"{self.model.design.formula}."
        )
        return self.model.shares(profiles, age, draws.part(len(self.cells)))

    def _observed(
        self,
        profiles: Sequence[Profile],
        age: float,
        draws: Draws,
        notes: list[str],
        is_asked: bool,
    ) -> Floats | None:
        cells, size = self.cells, len(self.living)
        starts = cells[AGE].to_numpy()
        at_age = (starts <= age + 1e-3) & (starts + self.width > age + 1e-3)
        first = starts[at_age][0] if at_age.any() else age
        ages = f"aged {number(first)} to under {number(round(first + self.width, 4))}"
        if self.window is not None:
            at_age[:] = True
            ages = f"aged {number(self.window[0])} to {number(self.window[1])}"
        keys = [name for name in cells.columns if name not in (AGE, STATE, WEIGHT, SIZE)]
        seen = {key: set(cells[key]) for key in keys}
        states = cells[STATE].to_numpy() == np.arange(size)[:, None]
        groups = [
            tuple(
                (key, value)
                for key, value in profile.fixed.items()
                if key in seen and (isinstance(value, str) or value in seen[key])
            )
            for profile in profiles
        ]
        found, remarks = {}, []
        for group in dict.fromkeys(groups):
            chosen = np.all([at_age, *(cells[key].to_numpy() == v for key, v in group)], axis=0)
            whom = f"{ages}{f' with {pairs(dict(group))}' if group else ''}"
            people = round(cells[SIZE].to_numpy()[chosen].sum())
            if not chosen.any():
                problem = f"No starting mix is known for those {whom}"
                remedy = "Give --radix STATE=SHARE, or refit with --radix-ages or --radix-formula."
                if is_asked:
                    raise MsltError(f"{problem}. {remedy}")
                notes.append(warn(f"{problem}, so the `all` rows are left out. {remedy}"))
                return None
            own = draws.part(0, len(cells))
            totals = own.totals(cells[WEIGHT].to_numpy(), (states & chosen) * 1.0)
            # A replicate that has drawn none of these people says nothing new about them.
            totals = np.where(totals.any(axis=1, keepdims=True), totals, totals[0])
            found[group] = totals / totals.sum(axis=1, keepdims=True)
            mix = describe_mix(self.living, found[group][0])
            remark = f"Starting mix, as observed in {count(people, 'row')} {whom}: {mix}."
            if people < FEW_PEOPLE:
                remark = warn(f"{remark} That is few: consider --radix-ages or --radix-formula.")
            remarks.append(remark)
        rest = len(remarks) - 8
        notes += sorted(remarks, key=lambda text: not text.startswith("Warning"))[:8]
        notes += [f"The same holds for {count(rest, 'more group')}."] if rest > 0 else []
        return np.array([found[group] for group in groups])

    def record(self) -> dict[str, Any]:
        return {
            "living": self.living,
            "cells": self.cells,
            "width": self.width,
            "window": self.window,
            "model": self.model and self.model.record(),
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "StartingMix":
        model = MixModel.from_record(record["model"]) if record["model"] else None
        return cls(record["living"], record["cells"], record["width"], record["window"], model)


def fit_mix(
    covariates: pd.DataFrame,
    ages: Floats,
    states: Ints,
    sampling: Sampling,
    *,
    living: Sequence[str],
    keys: Sequence[str],
    first_age: float,
    width: float = 1.0,
    radix_ages: str | Sequence[float] | None = None,
    radix_formula: str | None = None,
    age_names: Sequence[str] = ("age",),
    model_ages: Floats | None = None,
) -> tuple[StartingMix, list[ErrorPart]]:
    """Estimate the mix from complete rows of living people with weights above 0.

    Parameters
    ----------
    keys
        The covariates that define groups for an observed mix.
    first_age, width
        Age classes run from the table's likely first age.
    age_names, model_ages
        What `radix_formula` may call age, and its values there where they are not `ages`.
    """
    window = None if radix_ages is None else _window(radix_ages)
    classes = np.floor((ages - first_age) / width + 1e-3 / width)
    inside = np.ones(len(ages), dtype=bool)
    if window is not None:
        inside = (ages > window[0] - 1e-3) & (ages < window[1] + width - 1e-3)
        classes = np.zeros(len(ages))
        if not inside.any():
            raise MsltError(f"Nobody is seen at --radix-ages {radix_ages}. Choose other ages.")
    rows = np.flatnonzero(inside)
    # Ages below the first sort last, as the least likely to start a table.
    order = np.where(classes < 0, classes.max() - classes, classes)[rows]
    cell, examples = collapse([order, *(covariates[key].array[rows] for key in keys), states[rows]])
    examples, order = rows[examples], order[examples]
    size = len(examples)
    if size > MOST_CELLS:
        size = int(np.searchsorted(order, order[MOST_CELLS]) or (order == order[0]).sum())
    examples, own, cell = examples[:size], sampling.take(rows[cell < size]), cell[cell < size]
    cells = covariates[list(keys)].iloc[examples].reset_index(drop=True)
    cells = cells.astype(dict.fromkeys(cells.select_dtypes("category"), str))
    cells[AGE] = np.round(first_age + classes[examples] * width, 9)
    cells[STATE] = states[examples]
    cells[WEIGHT], cells[SIZE] = np.bincount(cell, own.weights), np.bincount(cell, own.frequencies)

    parts, model = [ErrorPart(own.by_unit_and_cell(cell, size))], None
    if radix_formula is not None:
        ages = ages if model_ages is None else model_ages
        frame = covariates.assign(**dict.fromkeys(age_names, ages))
        model, part = _fit_model(radix_formula, frame, states, len(living), sampling, age_names)
        parts.append(part)
    return StartingMix(tuple(living), cells, width, window, model), parts


def _window(given: str | Sequence[float]) -> list[float]:
    ends = given.split(":") if isinstance(given, str) else list(given)
    window = [options.finite("--radix-ages", end) for end in ends]
    if len(window) != 2 or window[0] > window[1]:
        raise MsltError(f"--radix-ages {given!r} is not understood. Write FIRST:LAST, as in 50:54.")
    return window


def _fit_model(
    formula: str,
    frame: pd.DataFrame,
    states: Ints,
    size: int,
    sampling: Sampling,
    age_names: Sequence[str],
) -> tuple[MixModel, ErrorPart]:
    cell, examples = collapse([frame[name] for name in frame.columns])
    sizes = np.bincount(cell, sampling.frequencies).astype(float)
    design, matrix = learn_from_cells(formula, frame.iloc[examples], sizes)
    seen = np.bincount(states, minlength=size) > 0
    outcome = (np.cumsum(seen) - 1)[states]
    resampling = sampling.resampling
    entries = logit_errors.Observations(resampling.unit, cell, outcome, sampling.weights)
    fit = logit_errors.fit(matrix, entries, int(seen.sum()))
    if fit.vanishing.any() or fit.logit.aliased.any():
        raise MsltError(
            f"The starting mix cannot be modelled by {formula!r}: some state is never seen at some "
            "level, or two terms say the same. Simplify --radix-formula, or use --radix observed."
        )
    mapping = np.zeros((size, len(design.columns), len(fit.parameters)))
    mapping[seen] = fit.logit.to_coefficients
    refits = None
    if sampling.interval == "bootstrap" and sampling.draws and len(fit.parameters):
        refits = logit_errors.refit([fit], resampling, sampling.jobs)[0]
    model = MixModel(design, tuple(age_names), fit.parameters, mapping, seen)
    return model, ErrorPart(fit.influence(resampling.units), refits)
