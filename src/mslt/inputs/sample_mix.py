"""The starting mix of a fitted model: as given, as observed in its sample, or modelled."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.grouping import collapse
from mslt.inputs.covariates import SIZE, WEIGHT
from mslt.inputs.formula import Design, covariates_in, learn_from_cells
from mslt.inputs.grid import age_range
from mslt.inputs.profiles import Profile, profile_matrices
from mslt.inputs.starting_mix import describe_mix, given_mixes
from mslt.inputs.survey import Survey
from mslt.inputs.syntax import quoted
from mslt.inputs.uncertainty import Draws, ErrorPart, Uncertainty, combine
from mslt.notes import Note, warn
from mslt.phrases import count, listing, number, pairs
from mslt.stats import logit_errors
from mslt.stats.delta import DELTA_STEP, small_steps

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
        radix: options.Radix,
        groups: pd.DataFrame,
        profiles: Sequence[Profile],
        age: float,
        draws: Draws,
        notes: list[Note],
        to_true: Callable[[Floats], Floats] = np.asarray,
    ) -> Floats | None:
        """Read `--radix` for tables that start at `age`. Returns (profiles, 1 + draws, S).

        Each of `groups` has equally many `profiles`. `draws` are of this mix's estimates alone.
        None means that there is nothing to go on. Where the sample's states are not all true ones,
        `to_true` turns their shares (profiles, 1 + draws, kinds of record) into those.
        """
        kind = options.mix_kind(radix, self.living) or ""
        if kind not in ("observed", "modelled"):
            given = given_mixes(radix, self.living, groups, notes)
            if given is not None:
                given = np.repeat(given[:, None], len(profiles) // len(groups), axis=0)
                return np.broadcast_to(given, (len(profiles), 1 + len(draws), len(self.living)))
        if kind == "observed" or (kind != "modelled" and self.model is None):
            return self._observed(profiles, age, draws, notes, bool(kind), to_true)
        if self.model is None:
            raise MsltError(
                "--radix modelled needs the rows, which a saved or streamed model does not hold. "
                "Fit it with --radix-formula, as in 'age + sex'."
            )
        notes.append(
            Note(
                "starting-mix",
                f"Starting mix: at age {number(age)}, from a multinomial logit of the current "
                f"state on {self.model.design.formula}.",
            )
        )
        notes += _not_followed(profiles, [self.model.design.variables] * len(profiles))
        return to_true(self.model.shares(profiles, age, draws.part(len(self.cells))))

    def with_slopes(
        self,
        radix: options.Radix,
        groups: pd.DataFrame,
        profiles: Sequence[Profile],
        age: float,
        notes: list[Note],
    ) -> tuple[Floats | None, Floats]:
        """Return the estimate's `shares`, and their derivatives (profiles, S, estimates)."""
        used, shape = np.flatnonzero(self.used(radix, age)), (len(profiles), len(self.living))
        limits.check("table cells", self.size * max(shape[0] * shape[1], 2 * len(used)))
        # A model's parameters are those of scaled columns.
        sizes = np.append(self.cells[WEIGHT], np.ones(self.size - len(self.cells)))[used]
        steps = small_steps(sizes[:, None] * (used[:, None] == np.arange(self.size)))
        shares = self.shares(radix, groups, profiles, age, Draws(steps), notes)
        slopes = np.zeros((*shape, self.size))
        if shares is None:
            return None, slopes
        rises = (shares[:, 1::2] - shares[:, 2::2]).swapaxes(1, 2)
        slopes[..., used] = rises / (2 * DELTA_STEP * sizes)
        return shares[:, :1].copy(), slopes

    @property
    def size(self) -> int:
        return len(self.cells) + (0 if self.model is None else len(self.model.parameters))

    def is_estimated(self, radix: options.Radix) -> bool:
        return radix is None or options.mix_kind(radix, self.living) in ("observed", "modelled")

    def used(self, radix: options.Radix, age: float) -> Bools:
        """Mark the estimates that tables from `age` may read."""
        starts = self.cells[AGE].to_numpy()
        at_age = (starts <= age + 1e-3) & (starts + self.width > age + 1e-3)
        cells = (at_age | (self.window is not None)) & self.is_estimated(radix)
        return np.append(cells, np.ones(self.size - len(cells), dtype=bool))

    def _observed(
        self,
        profiles: Sequence[Profile],
        age: float,
        draws: Draws,
        notes: list[Note],
        is_asked: bool,
        to_true: Callable[[Floats], Floats],
    ) -> Floats | None:
        cells, size = (
            self.cells,
            max(len(self.living), self.cells[STATE].to_numpy().max(initial=0) + 1),
        )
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
        notes += _not_followed(profiles, [dict(group) for group in groups])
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
                notes.append(
                    warn("no-starting-mix", f"{problem}, so the `all` rows are left out. {remedy}")
                )
                return None
            own = replace(draws, deviations=draws.deviations[:, np.flatnonzero(chosen)])
            totals = own.totals(cells[WEIGHT].to_numpy()[chosen], states[:, chosen] * 1.0)
            # A replicate that has drawn none of these people says nothing new about them.
            totals = np.where(totals.any(axis=1, keepdims=True), totals, totals[0])
            found[group] = to_true(totals[None] / totals.sum(axis=1, keepdims=True))[0]
            mix = describe_mix(self.living, found[group][0])
            remark = f"Starting mix, as observed in {count(people, 'row')} {whom}: {mix}."
            few = f"{remark} That is few: consider --radix-ages or --radix-formula."
            remarks.append(
                warn("thin-starting-mix", few)
                if people < FEW_PEOPLE
                else Note("starting-mix", remark)
            )
        rest = len(remarks) - 8
        notes += sorted(remarks, key=lambda note: not note.is_warning)[:8]
        notes += (
            [Note("starting-mix", f"The same holds for {count(rest, 'more group')}.")]
            if rest > 0
            else []
        )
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


def _not_followed(profiles: Sequence[Profile], followed: Sequence[Collection[str]]) -> list[Note]:
    """Warn of the covariates that each profile sets, but that its mix has not `followed`."""
    names = dict.fromkeys(
        name
        for profile, own in zip(profiles, followed, strict=True)
        for name in profile.fixed
        if name not in own
    )
    if not names:
        return []
    formula = " + ".join(["age", *map(quoted, dict.fromkeys(n for p in profiles for n in p.fixed))])
    return [
        warn(
            "pooled-starting-mix",
            f"The starting mix does not follow the profile's {listing(names)}: it is pooled over "
            f"all values, so the `all` rows may mislead. Model it with --radix-formula "
            f"'{formula}', or give --radix STATE=SHARE.",
        )
    ]


@dataclass(frozen=True)
class MixAndErrors:
    """A model's starting mix, and the `errors` of the model's estimates and then of the mix's.

    `modelled` fits a model of the mix, for a table that asks for one after the fit. It holds the
    rows, so it is neither saved nor pickled.
    """

    mix: StartingMix
    errors: Uncertainty
    modelled: Callable[[], tuple["MixAndErrors", list[Note]]] | None = None

    def __reduce__(self) -> tuple[type, tuple[StartingMix, Uncertainty]]:
        return MixAndErrors, (self.mix, self.errors)

    def for_radix(self, radix: options.Radix, notes: list[Note]) -> "MixAndErrors":
        if self.modelled is None or options.mix_kind(radix, self.mix.living) != "modelled":
            return self
        found, remarks = self.modelled()
        notes += remarks
        return found

    def used(self, radix: options.Radix, age: float) -> Bools:
        """Mark the estimates that tables from `age` may read. Those of the mix come last."""
        own = self.mix.used(radix, age)
        return np.append(np.ones(self.errors.size - len(own), dtype=bool), own)

    def seed_of(self, draws: Draws, seed: int | None) -> int | None:
        """Return the seed that a table keeps: that of its draws, or else one that was given."""
        given = self.errors.seed if seed is None else options.seed(seed)
        return given if draws.seed is None else draws.seed

    def record(self) -> dict[str, Any]:
        return {"mix": self.mix.record(), "errors": self.errors.record()}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "MixAndErrors":
        return cls(
            StartingMix.from_record(record["mix"]), Uncertainty.from_record(record["errors"])
        )


@dataclass(frozen=True)
class Sightings:
    """Complete rows of living people with weights above 0, from which a mix is estimated.

    `ages_in` gives the ages as a formula sees them, where those are not `ages`.
    """

    living: Sequence[str]
    covariates: pd.DataFrame
    ages: Floats
    states: Ints
    survey: Survey
    age_names: Sequence[str]
    ages_in: Callable[[str, list[Note]], Floats] | None = None


@dataclass(frozen=True)
class MixFit:
    """An estimated mix with its `parts` of error, to be joined to those of a model."""

    seen: Sightings
    mix: StartingMix
    parts: Sequence[ErrorPart]

    def with_model(self, formula: str, notes: list[Note]) -> "MixFit":
        model, part = _fit_model(formula, self.seen, notes)
        return MixFit(self.seen, replace(self.mix, model=model), [*self.parts, part])

    def joined(
        self, part: ErrorPart, formula: str | None, notes: list[Note], refusal: str = ""
    ) -> MixAndErrors:
        """Join a model's error. `formula` is for a model of the mix that is asked for later."""

        @cache
        def modelled() -> tuple[MixAndErrors, list[Note]]:
            remarks: list[Note] = []
            return self.with_model(str(formula), remarks).joined(
                part, None, remarks, refusal
            ), remarks

        errors = combine(self.seen.survey, [part, *self.parts], notes, refusal)
        return MixAndErrors(self.mix, errors, modelled if formula and not self.mix.model else None)


def fit_mix(
    seen: Sightings,
    keys: Sequence[str],
    first_age: float,
    width: float,
    radix_ages: options.AgeRange,
    radix_formula: str | None,
    notes: list[Note],
) -> MixFit:
    """Count the states by age class and by `keys`, and fit any `radix_formula`.

    Age classes of some `width` run from the table's likely `first_age`.
    """
    ages, states, covariates, own = seen.ages, seen.states, seen.covariates[list(keys)], seen.survey
    window = None if radix_ages is None else age_range("--radix-ages", radix_ages)
    if window is None:
        classes = np.floor((ages - first_age) / width + 1e-3 / width).astype(np.int32)
    else:
        inside = (ages > window[0] - 1e-3) & (ages < window[1] + width - 1e-3)
        if not inside.any() or window[0] > window[1]:
            raise MsltError(
                f"Nobody is seen at --radix-ages {radix_ages}. Choose other ages, as FIRST:LAST."
            )
        states, covariates, own = states[inside], covariates[inside], own.take(inside)
        classes = np.zeros(len(states), dtype=np.int32)
    # Ages below the first sort last, as the least likely to start a table.
    order = np.where(classes < 0, classes.max() - classes, classes)
    cell, examples = collapse([order, *(covariates[key].array for key in keys), states])
    order, size = order[examples], len(examples)
    if size > MOST_CELLS:
        size = int(np.searchsorted(order, order[MOST_CELLS]) or (order == order[0]).sum())
        examples, own, cell = examples[:size], own.take(cell < size), cell[cell < size]

    cells = covariates.iloc[examples].reset_index(drop=True)
    cells = cells.astype(dict.fromkeys(cells.select_dtypes("category"), str))
    cells[AGE] = np.round(first_age + classes[examples] * float(width), 9)
    cells[STATE] = states[examples]
    cells[WEIGHT], cells[SIZE] = np.bincount(cell, own.weights), np.bincount(cell, own.frequencies)
    mix = StartingMix(tuple(seen.living), cells, width, window, None)
    fitted = MixFit(seen, mix, [ErrorPart(own.by_unit_and_cell(cell, size))])
    return fitted if radix_formula is None else fitted.with_model(radix_formula, notes)


def _fit_model(formula: str, seen: Sightings, notes: list[Note]) -> tuple[MixModel, ErrorPart]:
    for name in covariates_in([formula], [*seen.age_names, *seen.covariates.columns]):
        raise MsltError(f"The starting mix cannot depend on {name}. Give --radix-formula.")
    ages = seen.ages if seen.ages_in is None else seen.ages_in(formula, notes)
    frame, survey = seen.covariates.assign(**dict.fromkeys(seen.age_names, ages)), seen.survey
    cell, examples = collapse([frame[name] for name in frame.columns])
    sizes = np.bincount(cell, survey.frequencies).astype(float)
    design, matrix = learn_from_cells(formula, frame.iloc[examples], sizes)
    occurs = np.bincount(seen.states, minlength=len(seen.living)) > 0
    outcome, resampling = (np.cumsum(occurs) - 1)[seen.states], survey.resampling
    entries = logit_errors.Observations(resampling.unit, cell, outcome, survey.weights)
    fit = logit_errors.fit(matrix, entries, int(occurs.sum()))
    if fit.vanishing.any() or fit.logit.aliased.any():
        raise MsltError(
            f"The starting mix cannot be modelled by {formula!r}: some state is never seen at some "
            "level, or two terms say the same. Simplify --radix-formula, or use --radix observed."
        )
    mapping = np.zeros((len(occurs), len(design.columns), len(fit.parameters)))
    mapping[occurs] = fit.logit.to_coefficients
    refits = None
    if survey.interval == "bootstrap" and survey.draws and len(fit.parameters):
        refits = logit_errors.refit([fit], resampling, survey.jobs)[0]
    model = MixModel(design, tuple(seen.age_names), fit.parameters, mapping, occurs)
    return model, ErrorPart(fit.influence(resampling.units), refits)
