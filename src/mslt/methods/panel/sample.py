"""The steps that enter a fit, with the terms of its formula and their sample design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs import syntax
from mslt.inputs.clock import Clock
from mslt.inputs.durations import first_spell_rule, read_cap
from mslt.inputs.follow_up import FollowUp
from mslt.inputs.follow_up_checks import check_held_still
from mslt.inputs.histories import VisitColumns
from mslt.inputs.records import ALIVE, check_weighted, occurring, read_covariates
from mslt.inputs.survey import Survey, SurveyOptions, read_survey
from mslt.inputs.visits import VisitOptions
from mslt.io.sheet import Sheet
from mslt.methods.panel.pairs import MISSING, NO_WEIGHT, USE_HAZARDS, Pairs, read_waves
from mslt.methods.panel.ready_pairs import are_paired, read_paired
from mslt.methods.panel.steps import DURATION, ORIGIN, age_classes
from mslt.phrases import listing, number

DEFAULT_CAP = 5
FIRST_SPELLS = {
    "drop": "is left out until it has been seen for that long",
    "zero": "starts at 0 if it is a person's first, and after a gap is left out until the cap",
    "longest": "is at the cap if it is a person's first, and after a gap is left out until then",
}


@dataclass(frozen=True)
class PanelTerms:
    """A formula, with `origin` if it is pooled, and the names that it and the mix's formula use.

    `formulas` say which covariates are categories.
    """

    formula: str | None
    formulas: tuple[str, ...]
    age_names: tuple[str, ...]
    covariates: tuple[str, ...]
    has_duration: bool


def read_terms(
    sheet: Sheet,
    formula: str | None,
    radix_formula: str | None,
    by: list[str],
    age: str,
    pooled: bool,
    clock: Clock,
    follow_up: FollowUp,
) -> PanelTerms:
    """Sort out the variables. Without a formula, the groups of `by` are the covariates."""
    if formula is not None:
        variables = syntax.check(formula).variables
        formula = formula.strip().removeprefix("~").strip() or "1"
        formula = follow_up.by_period(formula)
        if pooled and ORIGIN not in variables:
            formula = f"{ORIGIN} + {formula}"
        if not pooled and ORIGIN in variables and not sheet.has(ORIGIN):
            raise MsltError("The term origin needs --pooled: each origin has its own model.")
    by = list(dict.fromkeys([*by, *follow_up.groups]))
    formulas = [formula or " + ".join(["1", *(f"C(`{name}`)" for name in by)])]
    own = syntax.check(formulas[0]).variables
    has_duration = formula is not None and DURATION in own
    supplied = [ORIGIN] * pooled + [DURATION] * has_duration
    others = () if radix_formula is None else syntax.check(radix_formula).variables
    if set(others) & set(supplied):
        raise MsltError(
            "The starting mix cannot depend on origin or duration. Give --radix-formula."
        )

    is_age = partial(clock.means_age, sheet, age)
    names = [
        name for name in dict.fromkeys([*own, *others, *follow_up.groups]) if name not in supplied
    ]
    ages = [name for name in names if is_age(name)]
    covariates = tuple(name for name in names if name not in ages)
    if formula is None and set(own) & set(ages):
        raise MsltError("--by cannot name the age: every table runs over all ages.")
    if formula is None and set(covariates) - set(own):
        raise MsltError("Without --formula, --radix-formula may name only age and --by columns.")
    if formula is not None and not set(ages) & set(own):
        sheet.note(
            "no-age-term",
            "The formula has no age term, so probabilities are the same at every age.",
        )
    age_names = dict.fromkeys([*ages, *(name for name in ("age", age) if is_age(name))])
    return PanelTerms(
        formula,
        (*formulas, *filter(None, [radix_formula])),
        tuple(age_names),
        covariates,
        has_duration,
    )


@dataclass(frozen=True)
class Plan:
    """How a file becomes steps."""

    visits: VisitOptions
    terms: PanelTerms
    step: float | None
    tolerance: float | None
    max_duration: float | None
    first_spell: options.FirstSpell | None
    design: SurveyOptions

    @property
    def columns(self) -> VisitColumns:
        return self.visits.columns

    def cap(self, step: float) -> int:
        """Return the longest duration, in steps."""
        return DEFAULT_CAP if self.max_duration is None else read_cap(self.max_duration, step)


@dataclass(frozen=True)
class StepSample:
    """Steps, and for each a row of `covariates` and of `survey`."""

    pairs: Pairs
    covariates: pd.DataFrame
    survey: Survey

    def without(self, steps: Bools, reason: str) -> "StepSample":
        if not steps.any():
            return self
        covariates = self.covariates[~steps].reset_index(drop=True)
        return StepSample(
            self.pairs.without(steps, reason, by_design=True), covariates, self.survey.take(~steps)
        )

    @cached_property
    def is_first(self) -> Bools:
        """Mark each person's first step; every step, where people are not known."""
        return np.diff(self.pairs.person, prepend=-1) != 0

    @property
    def people(self) -> Floats:
        """The number of people that each step stands for: a fraction, if they take several."""
        person = np.cumsum(self.is_first) - 1
        return self.survey.frequencies / np.bincount(person)[person]

    def first_steps(self, one_each: bool) -> tuple[Ints, Floats]:
        """Return people's first steps and their weights. Without `one_each`, some may merge."""
        return np.flatnonzero(self.is_first), self.survey.weights[self.is_first]

    def count_people(self) -> float | None:
        is_known = self.pairs.people is not None
        return self.survey.frequencies[self.is_first].sum() if is_known else None


def read_pairs(
    sheet: Sheet, given: VisitOptions, step: float | None, tolerance: float | None
) -> Pairs:
    """Read a long or wide panel, ready-made pairs or their counts."""
    read = read_paired if are_paired(sheet, given.columns, given.waves) else read_waves
    return read(sheet, given, step, tolerance)


def read_sample(sheet: Sheet, plan: Plan) -> StepSample:
    """Read the steps, their covariates and the design, and leave out steps that lack either."""
    pairs = read_pairs(sheet, plan.visits, plan.step, plan.tolerance)
    pairs, frame = read_step_covariates(pairs, plan)
    design = replace(plan.design, frequency=pairs.frequency)
    survey = read_survey(pairs.sheet, pairs.rows, pairs.people, design)
    sample = StepSample(pairs, frame, survey).without(survey.weights == 0, NO_WEIGHT)
    check_states_informed(pairs, survey.weights > 0)
    return sample


def check_states_informed(pairs: Pairs, is_weighted: Bools) -> None:
    """Refuse a state whose steps all have a weight of 0, or never show a survivor's state."""
    living, origin, destination = pairs.states.living, pairs.origin, pairs.destination
    if not is_weighted.all():
        origin, destination = origin[is_weighted], destination[is_weighted]
    check_weighted(pairs.sheet, living, pairs.origin, is_weighted, destination)
    if pairs.sheet.anywhere((is_vague := destination == ALIVE).any()):
        outcomes = is_vague, (destination >= 0) & (destination < len(living))
        seen = [occurring(origin[own], len(living)) for own in outcomes]
        pairs.sheet.settle(_check_survivors_seen, seen, living)


def _check_survivors_seen(
    sheet: Sheet, tallies: Sequence[list[Bools]], living: Sequence[str]
) -> None:
    vague, known = np.any(tallies, axis=0)
    if len(lacking := np.array(living)[vague & ~known]):
        raise MsltError(
            f"{sheet.name}: of those who survive a step from {listing(lacking)}, "
            f"nobody's next state is known. Check --step; {USE_HAZARDS}"
        )


def read_step_covariates(pairs: Pairs, plan: Plan) -> tuple[Pairs, pd.DataFrame]:
    """Return the steps that have every covariate, and those, with any duration."""
    added = plan.visits.follow_up.groups
    columns = read_covariates(pairs.sheet, [n for n in plan.terms.covariates if n not in added])
    complete = pairs.complete(columns, MISSING)
    if plan.terms.has_duration:
        # A step that is left out still shows how long the next has been in its state.
        years = np.full(len(columns), np.nan)
        years[pairs.rows] = read_durations(
            pairs, plan.cap(pairs.step.years), plan.first_spell, plan.columns.clock.unit
        )
        columns[DURATION] = years
    steps = columns.take(complete.rows).reset_index(drop=True)
    held = steps.drop(columns=DURATION) if plan.terms.has_duration else steps
    check_held_still(pairs.sheet, complete.person, held)
    return complete, steps.assign(**dict.fromkeys(added, complete.period))


def read_durations(
    pairs: Pairs, cap: int, first_spell: options.FirstSpell | None, unit: float = 1.0
) -> Floats:
    """Return the completed years in the origin at the start of each step; NaN if unknown."""
    sheet, step = pairs.sheet, pairs.step.years
    capped = f"in whole steps and capped at {number(cap * step)} years (--max-duration)"
    if sheet.has(DURATION):
        if first_spell is not None:
            raise MsltError("--first-spell does not apply: the file has a duration column.")
        years = sheet.numbers(DURATION) * unit
        sheet.refuse(years < 0, DURATION, "is negative. Give years in the current state.")
        sheet.note("duration", f"Time in the current state is the column {DURATION}, {capped}.")
        years = years[pairs.rows]
        steps = age_classes(np.nan_to_num(years).clip(max=cap * step), 0.0, step)
        return np.where(np.isnan(years), np.nan, steps * step)
    if pairs.people is None:
        raise MsltError("The term duration needs --id, or a column of years in the current state.")
    rule = first_spell_rule(first_spell or "drop")
    sheet.note(
        "first-spell",
        f"Time in the current state is 0 at the first visit after a move, {capped}. A spell whose "
        f"start was not seen {FIRST_SPELLS[rule]} (--first-spell {rule}).",
    )
    same = np.append(False, np.diff(pairs.person) == 0)
    follows = pairs.step.matches(np.diff(pairs.age)) & (pairs.destination[:-1] == pairs.origin[1:])
    linked = same & np.append(False, follows)
    entered = linked & np.append(False, np.diff(pairs.origin) != 0)
    places = np.arange(len(linked))
    start = np.maximum.accumulate(np.where(entered | ~linked, places, 0))
    steps = np.minimum(places - start, cap)
    is_first = ~same[start] & (rule != "drop")
    if rule == "longest":
        steps[is_first] = cap
    return np.where(entered[start] | is_first | (steps == cap), steps * step, np.nan)
