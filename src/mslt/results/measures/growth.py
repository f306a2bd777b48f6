"""A population projected by the table, and the stable population that it tends to."""

import numpy as np

from mslt import limits, options
from mslt.arguments import does_nothing
from mslt.arrays import Floats, Ints
from mslt.core import recursion
from mslt.core.birth_death import BirthDeathCohort
from mslt.core.cohorts import Cohort, MarkovCohort
from mslt.core.durations import DurationCohort
from mslt.core.growth import Growth, Stable, dominant
from mslt.core.projection import chain_runs, duration_runs, markov_runs
from mslt.errors import MsltError
from mslt.inputs.population import AgeGroups, Population
from mslt.notes import Note
from mslt.phrases import listing, number, position
from mslt.results.measures import Answer, measure
from mslt.results.view import View

Notes = tuple[Note, ...]
CLOSINGS = {
    "pooled": "Survivors of the open last group stay in it (see --last-ratio).",
    "rogers": "The open last group is filled from the one before it alone, and its own survivors "
    "are dropped, as in Willekens and Rogers.",
    "die": "Nobody outlives the last age group.",
    "stop": "Those who pass the table's last age leave the projection.",
}
BY_PREVALENCE = Note(
    "projection",
    "This table has no transition probabilities. Each age group survives as a whole, whatever its "
    "states, and is then divided by the table's prevalence.",
)
AS_IN_THE_TABLE = Note(
    "projection",
    "At every step, those of one age and state have the durations, or the covariates, that the "
    "table's own population has there.",
)
MIGRATION = Note(
    "projection",
    "Net migration is a year's, and the same in every year. Half of a step's comes at its start, "
    "and half at its end.",
)
NO_MIGRATION = Note("projection", "Net migration from outside is no part of this measure.")
NEGATIVE = Note(
    "negative-population",
    "some projected numbers are negative. Either more people leave than there are, or rates "
    "change too sharply between age groups this wide. Check the migration, or use narrower groups.",
    "warning",
)


@measure("projection", column="population", every_age=True, whole_intervals=True)
def projection(
    cohort: Cohort,
    view: View,
    project: Population | None = None,
    steps: int | None = None,
    last_ratio: options.LastRatio | None = None,
    born_in: str | None = None,
) -> Answer:
    people, groups, notes = _projected(cohort, view, project, steps, last_ratio, born_in)
    places = _ages_asked(view, groups)
    ages = view.grid.ages[groups.steps[places]]
    axes = {"step": np.arange(people.shape[2]), "age": ages, "state": view.sets}
    return Answer(axes, people[:, :, :, places] @ view.members, notes=notes)


@measure("projection-totals", column="population", every_age=True, whole_intervals=True)
def projection_totals(
    cohort: Cohort,
    view: View,
    project: Population | None = None,
    steps: int | None = None,
    last_ratio: options.LastRatio | None = None,
    born_in: str | None = None,
) -> Answer:
    people, groups, notes = _projected(cohort, view, project, steps, last_ratio, born_in)
    places = _ages_asked(view, groups)
    if len(places) < len(groups.steps):
        ages = listing(view.grid.ages[groups.steps[places]], 30)
        notes += (Note("projection", f"Totals are over the age groups that start at {ages}."),)
    axes = {"step": np.arange(people.shape[2]), "state": view.sets_and_total}
    return Answer(axes, view.add_up(people[:, :, :, places].sum(axis=3)), notes=notes)


@measure("stable-growth", every_age=True, whole_intervals=True)
def stable_growth(
    cohort: Cohort,
    view: View,
    project: Population | None = None,
    last_ratio: options.LastRatio | None = None,
    born_in: str | None = None,
) -> Answer:
    view.refuse_sets("stable-growth")
    _refuse_ages(view, "stable-growth")
    stable, growth, groups, notes = _stable(cohort, view, project, last_ratio, born_in)
    found = {
        "rate": stable.growth / groups.width,
        "ratio": np.exp(stable.growth),
        "net_reproduction": dominant(growth.net_reproduction),
    }
    words = (
        "`rate` is the intrinsic rate of growth per year, `ratio` the growth over one step, and "
        "`net_reproduction` the growth over a generation."
    )
    values = np.stack(list(found.values()), axis=-1)
    return Answer({"statistic": list(found)}, values, notes=(*notes, Note("measure", words)))


@measure("stable-distribution", every_age=True, whole_intervals=True)
def stable_distribution(
    cohort: Cohort,
    view: View,
    project: Population | None = None,
    last_ratio: options.LastRatio | None = None,
    born_in: str | None = None,
) -> Answer:
    stable, _, groups, notes = _stable(cohort, view, project, last_ratio, born_in)
    places = _ages_asked(view, groups)
    axes = {"age": view.grid.ages[groups.steps[places]], "state": view.sets}
    return Answer(axes, stable.shares[:, :, places] @ view.members, notes=notes)


@measure("stable-equivalent", every_age=True, whole_intervals=True)
def stable_equivalent(
    cohort: Cohort,
    view: View,
    project: Population | None = None,
    last_ratio: options.LastRatio | None = None,
    born_in: str | None = None,
) -> Answer:
    _refuse_ages(view, "stable-equivalent")
    stable, _, groups, notes = _stable(cohort, view, project, last_ratio, born_in)
    people = stable.equivalent(groups.people).sum(axis=2)
    return Answer({"state": view.sets_and_total}, view.add_up(people), notes=notes)


@measure("net-reproduction", every_age=True, whole_intervals=True)
def net_reproduction(
    cohort: Cohort, view: View, project: Population | None = None, born_in: str | None = None
) -> Answer:
    _refuse_ages(view, "net-reproduction")
    project, notes = _closed(project)
    growth, _, said = _growth(cohort, view, project, None, born_in)
    words = Note("measure", "`start` is the parent's state of birth, and `state` the child's.")
    kept = [note for note in said if note.code != "last-group"]
    axes = {"start": view.living, "state": view.sets_and_total}
    return Answer(axes, view.add_up(growth.net_reproduction), notes=(*kept, *notes, words))


def _projected(
    cohort: Cohort,
    view: View,
    project: Population | None,
    steps: int | None,
    last_ratio: options.LastRatio | None,
    born_in: str | None,
) -> tuple[Floats, AgeGroups, Notes]:
    project = _needed(project)
    if steps is None:
        raise MsltError("--project needs --steps. Each step is as long as an age group.")
    growth, groups, notes = _growth(cohort, view, project, last_ratio, born_in)
    steps = options.whole("--steps", steps, least=1)
    limits.check("ages", steps, "--steps")
    limits.check("table cells", (steps + 1) * growth.surviving[..., 0].size)
    people = growth.projected(groups.people, groups.width * groups.migration, steps)
    years = f"{groups.width:.6g} year{'s' * (abs(groups.width - 1) > 1e-6)}"
    text = f"Step 0 is {project.name}, and each step is {years}, with the same rates throughout."
    text += " Any intervals cover the table's sampling error alone."
    if not project.has_births:
        text += " The file has no births, so nobody enters the first age group by ageing or birth."
    notes = (Note("projection", text), *notes, *[MIGRATION] * project.has_migration)
    is_negative = (people < -1e-9 * np.abs(groups.people).max()).any()
    return people, groups, (*notes, *[NEGATIVE] * bool(is_negative))


def _stable(
    cohort: Cohort,
    view: View,
    project: Population | None,
    last_ratio: options.LastRatio | None,
    born_in: str | None,
) -> tuple[Stable, Growth, AgeGroups, Notes]:
    project, notes = _closed(project)
    growth, groups, said = _growth(cohort, view, project, last_ratio, born_in)
    return growth.stable(), growth, groups, (*said, *notes)


def _growth(
    cohort: Cohort,
    view: View,
    project: Population,
    last_ratio: options.LastRatio | None,
    born_in: str | None,
) -> tuple[Growth, AgeGroups, Notes]:
    if view.until is not None:
        raise MsltError("--until does not apply to --project, which has all ages. Leave it out.")
    assert view.groups is not None
    groups, size = project.on(view.grid, view.groups), len(view.living)
    # A last group that joins several of the table's holds survivors, however the table closes.
    is_open = view.grid.close == "open" or (
        view.grid.close == "die" and groups.steps[-1] < view.shown[-1]
    )
    rule = (last_ratio or "pooled") if is_open else view.grid.close
    ratios, lived, notes = _survival(cohort, groups.steps, rule == "pooled")
    surviving = np.concatenate([ratios, ratios[..., -1:, :, :] * (rule == "pooled")], axis=-3)
    notes += (Note("last-group", CLOSINGS[rule]),)
    if last_ratio is not None and not is_open:
        notes += (does_nothing("--last-ratio", "the last age group is not open"),)

    children = np.eye(size)
    if born_in is not None:
        children = children[[position("--born-in", born_in, view.living)] * size]
    if project.has_births:
        notes += (_births_note(view, project, born_in),)
    elif born_in is not None:
        notes += (does_nothing("--born-in", f"{project.name} has no births"),)
    return Growth(surviving, lived, groups.fertility[..., None] * children), groups, notes


def _survival(cohort: Cohort, starts: Ints, pools_last: bool) -> tuple[Floats, Floats, Notes]:
    """Return the survivorship ratios, and `Growth.lived`."""
    if isinstance(cohort, BirthDeathCohort):
        raise MsltError(
            "A projection moves people from their own state, and the birth-death method follows "
            "only each state's total. Build the table from the same file with mslt rates."
        )
    if (born := cohort.born_in(None)) is None:
        people = cohort.population(None)
        assert people is not None
        years = np.add.reduceat(people.person_years, starts, axis=2)
        lived = np.repeat(years, years.shape[-1], axis=-2)
        lived = lived / people.survivors[:, :, :1].sum(axis=-1, keepdims=True)
        at_risk = lived.sum(axis=-1, keepdims=True)
        at_risk[:, :, -2] += pools_last * at_risk[:, :, -1]
        return recursion.ratio(lived[:, :, 1:], at_risk[:, :, :-1]), lived, (BY_PREVALENCE,)
    if isinstance(cohort, MarkovCohort):
        runs = markov_runs(cohort, None, starts)
    elif isinstance(cohort, DurationCohort):
        runs = duration_runs(cohort, None, starts)
    else:
        runs = chain_runs(cohort, None, starts)
    lived = np.add.reduceat(born.person_years, starts, axis=2)
    notes = () if isinstance(cohort, MarkovCohort) else (AS_IN_THE_TABLE,)
    return runs.survivorship_ratios(pools_last), lived, notes


def _births_note(view: View, project: Population, born_in: str | None) -> Note:
    if view.grid.ages[0] != 0:
        raise MsltError(
            f"{project.name} has births, but the table starts at age {number(view.grid.ages[0])}, "
            "so it cannot follow the children. Give rates from age 0, or leave the births out."
        )
    where = "the parent's state (see --born-in)" if born_in is None else born_in
    text = "One sex is projected: births are taken to be those of the population's own sex"
    return Note("births", text + f", and children start in {where}" * (len(view.living) > 1) + ".")


def _needed(project: Population | None) -> Population:
    if project is None:
        raise MsltError(
            "This measure needs --project FILE, with columns age, state, population and births."
        )
    return project


def _closed(project: Population | None) -> tuple[Population, Notes]:
    """Return a population that renews itself by births alone."""
    project = _needed(project)
    if not project.has_births:
        raise MsltError(
            f"This measure needs births, and {project.name} has none. Add a column births or "
            "fertility."
        )
    return project, (NO_MIGRATION,) * project.has_migration


def _ages_asked(view: View, groups: AgeGroups) -> Ints:
    """Return the places, among the population's age groups, of those in `--at`."""
    if len(view.at) < len(view.shown):
        for age in view.grid.ages[np.setdiff1d(view.at, groups.steps)]:
            raise MsltError(
                f"--at {number(age)}: no age group of the population starts there. Choose from: "
                f"{listing(view.grid.ages[groups.steps])}."
            )
    return np.flatnonzero(np.isin(groups.steps, view.at))


def _refuse_ages(view: View, name: str) -> None:
    if len(view.at) < len(view.shown):
        raise MsltError(f"--at does not apply to --measure {name}. Leave it out.")
