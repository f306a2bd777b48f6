"""What a fitted model keeps in order to give probabilities for any profile, age and draw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mslt import limits
from mslt.arrays import Bools, Floats, Ints
from mslt.core.schedules import trapped
from mslt.errors import MsltError
from mslt.inputs.formula import Design
from mslt.inputs.grid import Grid
from mslt.inputs.profiles import Member, Profile, profile_matrices
from mslt.inputs.states import ALL, States
from mslt.inputs.survey import Survey
from mslt.inputs.uncertainty import Draws, ErrorPart
from mslt.methods.panel.counts import StepCounts
from mslt.methods.panel.logit import LogitFit
from mslt.methods.panel.source import LogitProbabilities, ShareProbabilities
from mslt.methods.panel.steps import AGE_ROUNDING, DURATION, ORIGIN, age_classes
from mslt.methods.panel.zeros import Zero, applies
from mslt.notes import Note
from mslt.phrases import number
from mslt.results.equations import Equation, Form, Label

# The share of all steps that may be pooled, unasked, at the oldest ages.
MOST_POOLED = 0.05


@dataclass(frozen=True)
class Logits:
    """Multinomial logits.

    Attributes
    ----------
    estimates : (Q,)
    mapping : sparse, as (rows, columns, values)
        From the estimates to the coefficients (origins or 1, S + K, P), flattened.
    blind, runaway : (origins or 1, S + K, P)
        A change of the coefficients that the data would not notice, and one that would go on
        raising the likelihood for ever.
    possible : (S, S + K)
    durations : (U,), optional
        The values of `duration`, where it is a term.
    """

    design: Design
    age_names: Sequence[str]
    estimates: Floats
    mapping: Sequence[Any]
    aliased: Floats
    separation: Floats
    possible: Bools
    zeros: Sequence[Zero]
    pooled: bool
    durations: Floats | None

    def probabilities(
        self, states: States, profiles: Sequence[Profile], grid: Grid, draws: Draws
    ) -> LogitProbabilities:
        durations = np.zeros(1) if self.durations is None else self.durations
        shape = len(profiles), len(grid.ages), len(durations)
        limits.check("table cells", int(np.prod(shape)) * self.possible.size)
        steps = self._steps(grid.ages.repeat(len(durations)), np.tile(durations, len(grid.ages)))
        origins = states.living if self.pooled else states.living[:1]
        by_origin = [steps.assign(**self._constants(origin)) for origin in origins]
        rows = np.array([profile_matrices(self.design, profiles, each) for each in by_origin])
        places, columns, entries = self.mapping
        size = self.aliased.size, len(self.estimates)
        mapping = sparse.csr_array((entries, (places, columns)), shape=size)
        coefficients = (mapping @ draws.around(self.estimates).T).reshape(*self.aliased.shape, -1)
        allowed = self._allowed(states, profiles, steps)
        return LogitProbabilities(
            rows, coefficients.swapaxes(2, 3), self.aliased, allowed, shape[1:]
        )

    def form(self, states: States) -> Form:
        equations: dict[Label, Equation] = {}
        held = {f"the probability of {zero.describe(states)}": 0.0 for zero in self.zeros}
        for (i, j), is_possible in np.ndenumerate(self.possible):
            origin, to = states.names[i], states.names[j]
            labels = [(ALL if self.pooled else origin, to, c) for c in self.design.columns]
            if is_possible:
                equations[origin, to] = Equation(self.design, labels, self._constants(origin))
            else:
                held[f"the probability of {origin}:{to}"] = 0.0

        def conditions(profile: Profile, steps: pd.DataFrame) -> Bools:
            return self._allowed(states, [profile], steps)[self.possible][:, 0].T

        longest = 0.0 if self.durations is None else float(self.durations[-1])
        return Form("logit", equations, self._steps, longest, held, conditions)

    def _steps(self, ages: Floats, durations: Floats) -> pd.DataFrame:
        steps = pd.DataFrame(dict.fromkeys(self.age_names, ages))
        if self.durations is not None:
            whole = np.searchsorted(self.durations, durations + AGE_ROUNDING) - 1
            steps[DURATION] = self.durations[whole]
        return steps

    def _constants(self, origin: str) -> dict[str, str]:
        if not self.pooled:
            return {}
        seen = self.design.levels[ORIGIN]
        return {ORIGIN: origin if origin in seen else seen[0]}

    def _allowed(self, states: States, profiles: Sequence[Profile], steps: pd.DataFrame) -> Bools:
        """Mark the moves (S, S + K, profiles, steps) that can happen."""
        allowed = np.tile(self.possible[:, :, None, None], (len(profiles), len(steps)))
        for zero in self.zeros:
            values: dict[str, Any] = dict(steps.items())
            if zero.name and zero.name not in steps:
                needs = f"--impossible {zero.describe(states)}"
                values[zero.name] = np.array([[value_of(p, zero.name, needs)] for p in profiles])
            allowed[zero.origin, zero.destination] &= ~applies(zero, values)
        return allowed

    def record(self) -> dict[str, Any]:
        return {
            "design": self.design.record(),
            "age_names": self.age_names,
            "estimates": self.estimates,
            "mapping": self.mapping,
            "blind": self.aliased,
            "runaway": self.separation,
            "possible": self.possible,
            "impossible": [[z.origin, z.destination, z.name, z.sign, z.value] for z in self.zeros],
            "pooled": self.pooled,
            "durations": self.durations,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Logits":
        return cls(
            Design.from_record(record["design"]),
            record["age_names"],
            record["estimates"],
            record["mapping"],
            record["blind"],
            record["runaway"],
            record["possible"],
            [Zero(*each) for each in record["impossible"]],
            record["pooled"],
            record["durations"],
        )


def keep_logits(
    fitted: LogitFit, age_names: Sequence[str], zeros: Sequence[Zero], durations: Floats | None
) -> Logits:
    pooled, size = fitted.blocks[0].origin is None, len(fitted.design.columns)
    aliased = np.zeros((1 if pooled else len(fitted.possible), fitted.possible.shape[1], size))
    separation = np.zeros(aliased.shape)
    places, first, mapping = np.arange(aliased.size).reshape(aliased.shape), 0, []
    for block in fitted.blocks:
        logit, origin = block.fit.logit, block.origin or 0
        aliased[origin, block.outcomes[1:]] = logit.aliased.reshape(-1, size) @ logit.unscale.T
        own = logit.to_coefficients
        separation[origin, block.outcomes] = own @ block.fit.last_step * block.fit.vanishing.any()
        outcome, term, parameter = np.nonzero(own)
        row = places[origin, block.outcomes[outcome], term]
        mapping.append((row, first + parameter, own[outcome, term, parameter]))
        first += len(logit.free)
    joined = [np.concatenate(parts) for parts in zip(*mapping, strict=True)]
    return Logits(
        fitted.design,
        tuple(age_names),
        fitted.parameters,
        joined,
        aliased,
        separation,
        fitted.possible,
        tuple(zeros),
        pooled,
        durations,
    )


@dataclass(frozen=True)
class Shares:
    """Observed moves: for each, its group, age class, origin, destination and weight."""

    groups: pd.DataFrame
    age: Floats
    origin: Ints
    destination: Ints
    estimates: Floats
    possible: Bools

    def probabilities(
        self, profiles: Sequence[Profile], grid: Grid, draws: Draws, notes: list[Note]
    ) -> ShareProbabilities:
        classes = age_classes(self.age, grid.ages[0], grid.widths[0])
        if classes.max() < 0:
            raise MsltError(f"Nobody is seen at {number(grid.ages[0])} or over. Change --ages.")
        oldest = min(int(classes.max()), len(grid.ages) - 1)
        shape = len(profiles), oldest + 1, *self.possible.shape
        limits.check("table cells", int(np.prod(shape)) * (1 + len(draws)))
        if grid.close == "open":
            counted = self._sums(profiles, np.minimum(classes, oldest), oldest) @ self.estimates
            oldest = _open_class(counted.reshape(shape))
            if classes.max() > oldest:
                notes.append(
                    Note(
                        "open-interval-pooled",
                        f"The shares from age {number(grid.ages[oldest])} on are pooled.",
                    )
                )
            classes = np.minimum(classes, oldest)
        sums = self._sums(profiles, classes, oldest)
        totals = draws.totals(self.estimates, sums)
        totals = totals.reshape(len(totals), len(profiles), oldest + 1, *self.possible.shape)
        return ShareProbabilities(
            totals.swapaxes(0, 1), np.minimum(np.arange(len(grid.ages)), oldest), sums
        )

    def _sums(self, profiles: Sequence[Profile], classes: Ints, oldest: int) -> Any:
        """Return the sparse matrix that adds the moves up into (profiles, classes, S, S + K)."""
        shape = len(profiles), oldest + 1, *self.possible.shape
        chosen = np.tile((classes >= 0) & (classes <= oldest), (len(profiles), 1))
        for own, profile in zip(chosen, profiles, strict=True):
            for name, value in profile.fixed.items():
                own &= self.groups[name].to_numpy() == value
        group, move = np.nonzero(chosen)
        cells = group, classes[move], self.origin[move], self.destination[move]
        entries = np.ones(len(move)), (np.ravel_multi_index(cells, shape), move)
        return sparse.csr_array(entries, (np.prod(shape), len(self.age)))

    def record(self) -> dict[str, Any]:
        return {
            "groups": self.groups,
            "age": self.age,
            "origin": self.origin,
            "destination": self.destination,
            "estimates": self.estimates,
            "possible": self.possible,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Shares":
        moves = record["age"], record["origin"], record["destination"], record["estimates"]
        return cls(record["groups"], *moves, record["possible"])


def _open_class(totals: Floats) -> int:
    """Return the class from which to pool (G, classes, S, S + K), so that sparse old ages close.

    That is the oldest up to which nobody arrives in an empty cell, and after which all can leave.
    """
    size, classes = totals.shape[2], totals.shape[1]
    onwards = np.cumsum(totals[:, ::-1], axis=1)[:, ::-1]
    arrives = np.zeros(totals.shape[:3], dtype=bool)
    arrives[:, 1:] = totals[:, :-1, :, :size].any(axis=2)
    is_broken = np.maximum.accumulate((arrives & ~totals.any(axis=3)).any(axis=(0, 2)))
    is_stuck = trapped(onwards) if totals.shape[3] > size else ~onwards.any(axis=3)
    is_stuck &= arrives | onwards[..., :size].any(axis=2) | onwards.any(axis=3)
    weight = onwards.sum(axis=(0, 2, 3))
    fits = ~np.append(False, is_broken[:-1]) & ~is_stuck.any(axis=(0, 2))
    fits &= weight <= np.maximum(MOST_POOLED * weight[0], weight[-1])
    return int(np.flatnonzero(fits)[-1]) if fits.any() else classes - 1


def keep_shares(counts: StepCounts, survey: Survey) -> tuple[Shares, ErrorPart]:
    totals, entries = counts.totals.T, counts.entries
    cell, destination = np.nonzero(totals)
    places = np.cumsum(totals > 0).reshape(totals.shape) - 1
    groups = counts.covariates.iloc[cell].reset_index(drop=True)
    groups = groups.astype(dict.fromkeys(groups.select_dtypes("category"), str))
    possible = np.zeros((len(counts.states.living), totals.shape[1]), dtype=bool)
    possible[counts.origin[cell], destination] = True
    moves = counts.age[cell], counts.origin[cell], destination, totals[cell, destination]
    by_unit = survey.by_unit_and_cell(places[entries.cell, entries.outcome], len(cell))
    return Shares(groups, *moves, possible), ErrorPart(by_unit, is_counted=True)


def value_of(profile: Profile, name: str, needs: str) -> Any:
    """Return a covariate that a profile must fix, since what `needs` it cannot be averaged."""
    if name not in profile.fixed and not isinstance(profile, Member):
        raise MsltError(f"{needs} depends on {name}. Add --by {name}, a --profile, or --average.")
    return profile.rows[name].iloc[0]
