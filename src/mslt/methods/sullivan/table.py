"""Sullivan's method: health expectancies from prevalence and an ordinary life table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from mslt import commands, flags, options
from mslt.arguments import does_nothing, flag_of
from mslt.core.parallel import Client, takes_client
from mslt.errors import MsltError
from mslt.inputs.grid import describe_grid
from mslt.inputs.groups import Failures, Groups, Input, inputs, read_groups
from mslt.inputs.mortality import LifeTableOptions, read_matching
from mslt.inputs.respondents import UNHEALTHY
from mslt.inputs.small_areas.deaths import Deaths
from mslt.inputs.small_areas.request import SmallAreas
from mslt.inputs.states import DEAD, classify
from mslt.inputs.survey import SurveyOptions
from mslt.io.mortality import mortality_roles
from mslt.io.reading import Data, MortalityOptions, read_with_mortality
from mslt.io.sheet import Sheet
from mslt.methods.sullivan.matching import Match, MatchedMortality, match, mortality_beside
from mslt.methods.sullivan.pooling import in_age_groups
from mslt.methods.sullivan.prevalence import Prevalence, read_institutions, read_prevalence
from mslt.methods.sullivan.records import AgeGroupsOption, estimate_prevalence, read_records
from mslt.methods.sullivan.schedules import Schedules
from mslt.methods.sullivan.shared_errors import with_shared_errors
from mslt.methods.sullivan.source import Institutions, SullivanSource, make_source
from mslt.notes import distinct_notes
from mslt.phrases import count, fold
from mslt.results.data import Block, TableData
from mslt.results.reliability import evidence, screened
from mslt.results.sampling import Sampling
from mslt.table import LifeTable

MORTALITY_VARIANCES = {
    "none": "mortality is taken as exact",
    "closed": "from the deaths counted in all intervals but an open one",
    "all": "from the deaths counted in all intervals",
}
OWN_STATE = "institution"


@commands.entry_of(commands.SULLIVAN)
@takes_client
def sullivan(
    data: Data,
    *,
    mortality: Data | None = None,
    by: options.Names = None,
    age: str | None = None,
    state: str | None = None,
    unhealthy: options.Names = None,
    age_groups: AgeGroupsOption = None,
    weight: str | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    lonely_cluster: options.LonelyCluster | None = None,
    institutions: str | None = None,
    institution_state: str | None = None,
    mortality_variance: options.MortalityVariance | None = None,
    close: options.Close | None = None,
    per: float | None = None,
    mortality_per: float | None = None,
    blank: options.Blank | None = None,
    level: float = 0.95,
    match_values: options.Assignments = None,
    frequency: str | None = None,
    replicate_weights: Data | options.Names = None,
    replicate_scale: float | None = None,
    open_age: float | None = None,
    smooth: bool = False,
    smooth_penalty: float | None = None,
    borrow: str | None = None,
    extend: options.OldAgeLaw | None = None,
    extend_from: float | None = None,
    window: options.Assignments = None,
    total: str | None = None,
    keep_going: bool = False,
    suppress: options.Assignments | float = None,
    jobs: int | None = None,
    client: Client = None,
    **reading: Unpack[MortalityOptions],
) -> LifeTable:
    """Build a table of health expectancies by Sullivan's method, with analytic standard errors."""
    asked = SmallAreas(
        smooth, smooth_penalty, borrow, extend, extend_from, window, total, keep_going, suppress
    )
    failures = asked.failures
    sheet, life = read_with_mortality(data, mortality, **reading)
    if age is not None:
        sheet = replace(sheet, roles=sheet.roles | {"age": age})
    given, survey_files = LifeTableOptions(mortality_per, match_values), list[Input]()
    design = SurveyOptions(
        weight,
        strata,
        cluster,
        frequency,
        replicate_weights,
        replicate_scale,
        draws=0,
        lonely_cluster=lonely_cluster,
    )
    names, details = options.names(by), {}
    if state is None and sheet.has("state") and "state" not in map(fold, names):
        state = "state"

    if sheet.has("prevalence") or state is None:
        advice = "For a survey's records, name the column of health states with --state COLUMN."
        sheet.require("age", "prevalence", advice="" if sheet.has("prevalence") else advice)
        for_records = {name: getattr(design, name) for name in (each.name for each in flags.SURVEY)}
        _refuse(for_records, "a survey's records, not to prevalence")
        groups = read_groups(sheet, names)
        if life is None and not mortality_roles(sheet):
            raise MsltError(
                f"{sheet.name} has no mortality. Add the column qx, or mx, or deaths and "
                "population, or give a life table with --mortality FILE."
            )
        beside = institutions if life is None or sheet.has(str(institutions)) else None
        asked.check(groups.frame)
        is_pooled = bool(window or total) or age_groups is not None or open_age is not None
        prevalence = read_prevalence(sheet, groups, state, unhealthy, beside, per, blank, is_pooled)
        prevalence = in_age_groups(prevalence, age_groups, open_age)
        own = mortality_beside(sheet, groups) if life is None else life
        deaths, tables = _deaths(own, groups, given, asked, close, open_age), None
    else:
        _refuse(
            {"blank": blank, "per": None if institutions else per}, "prevalence, not to records"
        )
        if life is None:
            raise MsltError(
                f"{sheet.name} has no prevalence column, so it is read as a survey's records, "
                "which need a life table. Add --mortality FILE, or --column prevalence=NAME."
            )
        people, groups = read_records(sheet, names, state, unhealthy, design)
        survey_files += people.survey.inputs
        asked.check(groups.frame)
        own, deaths = life, _deaths(life, groups, given, asked, close, open_age)
        if deaths is None:
            # Groups are numbered afresh once they are pooled.
            excused = Failures(asked.keep_going) if asked.shares_ages else failures
            tables = MatchedMortality.read(life, groups, given, close, excused)
            starts = tables.column("age")
            ages = [starts[rows] for rows in tables.of_group]
        else:
            tables, ages = None, [np.unique(deaths.pooled.moves.ages.start)] * len(groups.frame)
        prevalence, details["rows"] = estimate_prevalence(
            people, groups, ages, age_groups, open_age, asked
        )

    carried = institutions if prevalence.institutions is None else None
    schedules = Schedules.of(prevalence, deaths, asked, carried)
    prevalence = schedules.prevalence
    if schedules.life is not None:
        own, given = schedules.life, given._replace(per=None)
    if tables is None or asked.shares_ages:
        tables = MatchedMortality.read(own, prevalence.groups, given, close, failures)
    states, inside = _institutions(prevalence, tables, institutions, institution_state, per)
    matches = match(prevalence, tables, close, "rows" in details, failures)
    variance = _variance(schedules, tables, matches, mortality_variance)
    sources = [make_source(each, prevalence, tables, inside, variance) for each in matches]
    links, errors = None, 0
    if schedules.observed.has_errors:
        sources, links = with_shared_errors(schedules, tables, matches, sources, variance)
        errors = links.sources.shape[1]
    files = (*inputs(*_files(sheet, life)), *survey_files)
    notes = sheet.notes + [note for each in matches for note in describe_grid(each.grid, "rates")]
    table = TableData(
        "sullivan",
        states,
        (DEAD,),
        prevalence.groups.frame,
        tuple(Block(m.groups, m.grid, s) for m, s in zip(matches, sources, strict=True)),
        distinct_notes(notes),
        draws=2 * errors,
        interval="delta",
        links=links,
        level=options.level(level),
        jobs=options.jobs(jobs),
        inputs=files,
        traits=("sullivan",),
        details=schedules.details | details,
        sampling=_sampling(schedules.observed, matches, sources, variance) if errors else None,
    )
    return LifeTable(screened(table, asked, _evidence(schedules, tables, matches)))


def _deaths(
    sheet: Sheet,
    groups: Groups,
    given: LifeTableOptions,
    asked: SmallAreas,
    close: options.Close | None,
    open_age: float | None,
) -> Deaths | None:
    if not asked.flag and open_age is None:
        return None
    matching = read_matching(sheet, groups.frame, given)
    return Deaths.read(sheet, groups.frame, matching, asked, close, open_age)


def _evidence(
    schedules: Schedules, mortality: MatchedMortality, matches: Sequence[Match]
) -> pd.DataFrame:
    """Count the deaths and people at each table's own ages."""
    deaths, exposure = mortality.column("deaths"), mortality.column("population")
    if schedules.has_fitted_deaths and (rows := schedules.deaths) is not None:
        assert rows.events is not None
        assert rows.exposure is not None
        deaths, exposure = (v[mortality.life.rows.index] for v in (rows.events, rows.exposure))
    found, people = evidence(len(schedules.observed.groups.frame)), schedules.observed.people
    for each in matches:
        counts = {
            "deaths": deaths[each.intervals],
            "open_deaths": deaths[each.intervals[:, -1:]],
            "exposure": exposure[each.intervals],
            "open_rate": mortality.column("mx")[each.intervals[:, -1:]],
        } | ({} if people is None else {"respondents": people[each.cells]})
        for name, values in counts.items():
            found.loc[each.groups, name] = pd.DataFrame(values).sum(axis=1, min_count=1).to_numpy()
    return found


def _sampling(
    prevalence: Prevalence,
    matches: Sequence[Match],
    sources: Sequence[SullivanSource],
    variance: str,
) -> Sampling:
    surveyed = np.zeros(len(prevalence.groups.frame), dtype=np.int64)
    for each, source in zip(matches, sources, strict=True):
        surveyed[each.groups] = len(source.reach)
    size = sources[0].shares.shape[-1]
    counted = np.zeros((size, size + 1), dtype=bool)
    # The share in institutions is exact, and so is a state whose errors are all given as 0.
    given, states = prevalence.covariance, np.arange(len(prevalence.states))
    counted[states, states] = True if given is None else given[:, states, states].max(axis=0) > 0
    counted[:, size] = variance != "none"
    freedom = np.full(len(surveyed), np.inf) if prevalence.freedom is None else prevalence.freedom
    return Sampling(freedom, counted, surveyed=surveyed)


def _files(*sheets: Sheet | None) -> list[Sheet]:
    return [sheet for sheet in sheets if sheet is not None]


def _refuse(flags: dict[str, object], applies_to: str) -> None:
    for name in (name for name, value in flags.items() if value is not None):
        raise MsltError(f"{flag_of(name)} applies to {applies_to}. Leave it out.")


def _institutions(
    prevalence: Prevalence,
    mortality: MatchedMortality,
    column: str | None,
    state: str | None,
    per: float | None,
) -> tuple[tuple[str, ...], Institutions | None]:
    """Return the table's states, and where people in institutions are counted."""
    states = prevalence.states
    if column is None:
        return states, None
    known = [fold(name) for name in states]
    state = state or (UNHEALTHY if UNHEALTHY in known else OWN_STATE)
    place = known.index(fold(state)) if fold(state) in known else len(states)
    if place == len(states):
        states += classify([state], [state], None, []).living
    by_interval = None
    if prevalence.institutions is None:
        advice = "The share in institutions goes beside prevalence by age, or in the life table."
        mortality.sheet.require(column, advice=advice)
        by_interval = read_institutions(
            mortality.sheet.take(mortality.life.rows.index), column, per
        )
    prevalence.sheet.note(
        "institutions",
        f"People in institutions ({column}) count as {states[place]!r}, and prevalence applies to "
        "the rest. Their share is taken as exact.",
    )
    return states, Institutions(place, by_interval)


def _variance(
    schedules: Schedules, mortality: MatchedMortality, matches: Sequence[Match], asked: str | None
) -> str:
    """Settle `--mortality-variance`, and note what the standard errors cover."""
    prevalence = schedules.observed
    note = prevalence.sheet.note
    chosen = asked or "all"
    deaths = mortality.column("deaths")[
        np.unique(np.concatenate([m.intervals for m in matches], None))
    ]
    if schedules.has_fitted_deaths:
        deaths = np.zeros(1)
    if asked not in (None, "none") and not (prevalence.has_errors and (deaths >= 0).any()):
        raise MsltError(
            "--mortality-variance needs deaths and population, and n or se beside prevalence. "
            "Add those columns, or leave it out."
        )
    if asked == "none" and np.isnan(deaths).all():
        prevalence.sheet.add(does_nothing("--mortality-variance", "no deaths are counted"))
    if not prevalence.has_errors:
        note(
            "no-intervals",
            "There are no standard errors: they need a column n (people surveyed) or se.",
        )
        return "none"
    sample = "a simple random sample in each age group"
    if prevalence.covariance is not None or prevalence.design is not None:
        sample = "the given errors" if prevalence.design is None else "the survey's design"
    if schedules.shares is not None:
        sample = f"its fit, given {sample}"
    if np.isnan(deaths).all():
        chosen, source = "none", "without deaths and population, mortality is taken as exact"
        if mortality.sheet.has("deaths") and not mortality.sheet.has("population"):
            note(
                "unused-columns",
                f"The column {mortality.sheet.column('deaths')!r} was not used: without population "
                "it could be the life table's own deaths, which say nothing of its precision.",
            )
    else:
        source = f"{MORTALITY_VARIANCES[chosen]} (--mortality-variance {chosen})"
        if schedules.has_fitted_deaths:
            source = source.replace("from the deaths", "from the fit to the deaths")
    joint = ";" if chosen == "none" else " and"
    is_normal = prevalence.freedom is None or np.isinf(prevalence.freedom).all()
    law = " Intervals are normal." if is_normal else ""
    note("intervals", f"Standard errors come from prevalence ({sample}){joint} {source}.{law}")
    if chosen != "none" and (uncounted := int(np.isnan(deaths).sum())):
        prevalence.sheet.warn(
            "uncounted-deaths",
            f"Deaths are blank in {count(uncounted, 'interval')}, which add no error.",
        )
    if extreme := int((schedules.prevalence.shares.max(axis=1) == 1).sum()):
        note(
            "no-variance",
            f"In {count(extreme, 'age group')} all are in one state, so prevalence adds no error.",
        )
    return chosen
