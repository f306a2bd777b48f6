"""The fitted Bayesian Sullivan model, and the ages, prevalence and mortality of its tables."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, get_args

import numpy as np
import pandas as pd

from mslt import commands, options
from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.core import parallel
from mslt.core.calibration import Runs
from mslt.core.survival import NEARLY_ALL, Survival
from mslt.errors import MsltError
from mslt.inputs.formula import Design
from mslt.inputs.grid import Grid, cut_short, describe_grid, make_grid, table_ages
from mslt.inputs.mortality import LifeTables, describe_placing
from mslt.inputs.profiles import Profile, profile_matrices
from mslt.inputs.respondents import HEALTHY, OLDEST_AGE, UNHEALTHY
from mslt.inputs.starting_mix import given_mixes
from mslt.inputs.states import DEAD, States
from mslt.methods.cross_section.line import Line, finest_ages, last_step, line_probabilities
from mslt.methods.cross_section.source import EcologicalSource, LinearPredictor, OpenInterval
from mslt.model import Fit, Model, Populations, Request, Tables
from mslt.notes import Note, except_for, warn
from mslt.options import AgeRange, Close
from mslt.phrases import choose, count, listing, number
from mslt.results.coefficients import describe_draws, draws_frame
from mslt.results.data import FORMAL_RATES, PRIOR_MIX
from mslt.results.equations import Equation, Form
from mslt.stats.mcmc import Posterior

LAST_AGE = 100
# The line is warned about when it misses a life expectancy of the file by this many years.
LINE_TOLERANCE = 1.0
MOST_AUDITED = 200_000
STATES = States((HEALTHY, UNHEALTHY), (DEAD,))

_MORTALITY_DRAWS = 122
# The years lost are so nearly proportional to the probability of death that this many do.
ROUNDS = 8


@dataclass(frozen=True)
class Health:
    """The probit's design, and how it reads age.

    Attributes
    ----------
    age
        The name of the survey's age column, which a formula may use in place of `age`.
    span
        The youngest and oldest exact ages of the survey.
    groups : (2, groups), optional
        With age dummies, the start and the middle of each of the survey's age groups.
    """

    design: Design
    age: str
    span: tuple[float, float]
    groups: Floats | None

    def rows(self, profiles: Sequence[Profile], ages: Floats) -> Floats:
        """Return design rows (profiles, ages, P)."""
        return profile_matrices(self.design, profiles, self.steps(ages))

    def steps(self, ages: Floats) -> pd.DataFrame:
        if self.groups is not None:
            starts, middles = self.groups
            ages = middles[np.maximum(np.searchsorted(starts, ages, "right") - 1, 0)]
        return age_steps(self.age, ages)

    def edge_rows(self, profiles: Sequence[Profile], grid: Grid) -> Floats:
        """Return rows at the exact ages that bound the intervals, from the middles on each side."""
        edges = grid.edges
        widths = np.concatenate([grid.widths[:1], grid.widths, grid.widths[-1:]])
        middles = np.append(edges[0] - widths[0] / 2, edges + widths[1:] / 2)
        # Nobody is younger than 0.
        middles[0] = middles[0] if middles[0] > 0 else middles[1]
        rows = self.rows(profiles, middles)
        earlier = (widths[1:] / (widths[:-1] + widths[1:]))[:, None]
        return earlier * rows[:, :-1] + (1 - earlier) * rows[:, 1:]


def age_steps(name: str, ages: Floats) -> pd.DataFrame:
    return pd.DataFrame({"age": ages, name: ages})


def mortality_grid(
    mortality: LifeTables, youngest: float, ages: AgeRange, close: Close | None
) -> Grid:
    """Take the mortality file's intervals, and go on past it in steps of the last."""
    step, ends = last_step(mortality), bool(np.isfinite(mortality.spans[1]).all())
    starts = finest_ages(mortality)
    beyond = starts[-1] + step * np.arange(1, 2 + int(OLDEST_AGE / step))
    edges = np.round(np.append(starts, beyond), 9)

    def holding(age: float) -> int:
        return max(int(np.searchsorted(edges, age + AGE_TOLERANCE, "right")) - 1, 0)

    first = holding(youngest)
    last = len(starts) - 2 if ends else max(holding(LAST_AGE), first)
    if ages is not None:
        asked = table_ages(ages, float(np.diff(edges).min()), (0, 0))[[0, -1]]
        first, last = map(holding, asked)
        if asked[1] > OLDEST_AGE:
            raise MsltError(f"--ages ends past {OLDEST_AGE}. The last interval can stay open.")
        for age, place in zip(asked, (first, last), strict=True):
            if abs(edges[place] - age) > 1e-3:
                raise MsltError(
                    f"--ages: no interval of the mortality file starts at {number(age)}. "
                    f"The nearest start at {listing(edges[place : place + 2])}."
                )
    return make_grid(
        edges[first : last + 1], np.diff(edges)[first : last + 1], close, is_bounded=ends
    )


def observed_cells(
    mortality: LifeTables, profiles: Sequence[Profile], model: str | None, notes: list[Note]
) -> Ints:
    """Return the cell of each profile whose mortality is observed, and -1 for the others."""
    if model in ("fitted", "sampled"):
        return np.full(len(profiles), -1)
    keys = mortality.cells.columns
    named = pd.DataFrame([{key: each.fixed.get(key) for key in keys} for each in profiles])
    cells = mortality.find(named)
    lacking = int((cells < 0).sum())
    if lacking and model == "observed":
        raise MsltError(
            "--mortality-model observed needs each profile to name a table of the mortality file. "
            f"Fix {listing(keys)} in --profile or --by, or use --mortality-model fitted."
        )
    if lacking < len(cells):
        notes.append(
            Note("mortality-model", "Mortality is the file's own (--mortality-model observed).")
        )
    if 0 < lacking < len(cells):
        notes.append(
            warn(
                "mixed-mortality-models",
                f"The mortality of {count(lacking, 'profile')} is fitted instead, since the file "
                "has no table for it. To compare them alike, use --mortality-model fitted.",
            )
        )
    return cells


def check_cover(mortality: LifeTables, cells: Ints, grid: Grid, notes: list[Note]) -> None:
    """Refuse a table that starts before its life table, and note one that goes on past it."""
    mortality.check_cover(cells, grid.ages[0])
    for cell in np.unique(cells):
        end = mortality.spans[1, cell]
        if grid.end > end + AGE_TOLERANCE:
            notes.append(
                warn(
                    "mortality-extended",
                    f"Mortality ends at {number(end)}; its last rate holds from there.",
                )
            )
        elif grid.ages[-1] > (last := mortality.tables[cell].ages[-1]):
            notes.append(
                Note(
                    "mortality-extended",
                    f"The death rate at {number(last)}+ holds at every later age.",
                )
            )


def keeping_years(source: EcologicalSource, mortality: LifeTables, cells: Ints) -> EcologicalSource:
    """Let constant forces lose the years that a life table with `ax` does, in each interval."""
    grid = source.grid
    own = [g for g, cell in enumerate(cells) if cell >= 0 and mortality.tables[cell].has_ax]
    steps = len(grid.ages) - (grid.close != "stop")
    if source.method != "exponential" or not own or not steps:
        return source
    edges = grid.edges[: steps + 1]
    lost, later = np.zeros((2, len(cells), 1, steps))
    for group in own:
        lost[group, 0], later[group, 0] = mortality.tables[cells[group]].years_lost(
            edges, grid.close != "stop"
        )
    runs = Runs(np.arange(steps + 1), False, len(grid.ages), 2, 1, np.diff(edges))
    for _ in range(ROUNDS):
        found, q = runs.mortality(source.estimate(slice(0, len(cells))), later), source.q.copy()
        factors = np.divide(lost, found, out=np.ones(lost.shape), where=found > 0)[own, 0]
        q[own, :steps] = np.minimum(q[own, :steps] * factors, NEARLY_ALL)
        source = replace(source, q=q)
    return source


def describe_line(line: Line, mortality: LifeTables, age: str, grid: Grid) -> list[Note]:
    """Say what the line is, and how far its life expectancies are from the file's."""
    notes = [
        Note("mortality-line", f"Fitted mortality is the line probit(q) ~ {line.design.formula}.")
    ]
    cells = mortality.cells[mortality.spans[0] <= grid.ages[0]]
    for name in cells.columns.intersection(line.design.levels):
        cells = cells[cells[name].isin(line.design.levels[name])]
    if cells.index.empty:
        return notes
    middles = age_steps(age, grid.ages + grid.widths / 2)
    scores = line.design.matrix(cells.merge(middles, how="cross")) @ line.coefficients
    fitted = line_probabilities(scores.reshape(len(cells), -1), grid.widths / line.width)
    ends = [grid.ages[0]] if grid.close == "open" else [grid.ages[0], grid.end]
    gaps = [
        Survival.of_probabilities(grid.ages, grid.widths, q).person_years(np.array(ends))[0]
        - mortality.tables[cell].person_years(np.array(ends))[0]
        for cell, q in zip(cells.index, fitted, strict=True)
    ]
    worst = float(np.abs(gaps).max())
    miss = f"The line misses the file's life expectancies at {number(ends[0])} by up to {worst:.2f}"
    if worst <= LINE_TOLERANCE:
        return [*notes, Note("mortality-line", f"{miss} years.")]
    remedy = "Give it more terms with --mortality-formula, or use --mortality-model observed."
    return [*notes, warn("mortality-line", f"{miss} years. {remedy}")]


def streams(*arrays: Floats) -> tuple[int, ...]:
    """Number each profile by its own values, so that asking for others does not change it."""
    rows = np.hstack([array.reshape(len(array), -1) for array in arrays])
    return tuple(zlib.crc32(row.tobytes()) for row in rows.astype("<f4") + np.float32(0))


def audit_notes(source: EcologicalSource, draws: int) -> list[Note]:
    """State the method's two limits, with how often its matrices needed the fallback."""
    groups, ages = source.q.shape
    checked = min(draws, max(1, MOST_AUDITED // (groups * ages)), 250)
    per_task = max(1, MOST_AUDITED // (10 * ages * max(checked, 1)))
    made, empty, negative = np.sum(
        [
            source.audit(part, slice(0, checked) if draws else None)
            for part in parallel.spans(groups, per_task)
        ],
        axis=0,
    ).tolist()
    notes = [
        Note(
            "identified",
            "The data fix only prevalence and the years and shares of life in the `all` rows. "
            "Results by starting state, moves, episodes, risks and what-ifs come from a uniform "
            "prior on the tables that fit those margins.",
        )
    ]
    which = f" in the first {count(checked, 'draw')}" if checked < draws else ""
    matrices = count(made, "transition matrix", "transition matrices") + which
    if negative:
        notes.append(
            Note(
                "negative-rates",
                f"{negative:,} of {matrices} ({negative / made:.0%}) imply a negative death rate "
                "in one state, as the paper's conditions allow. Their probabilities are valid, so "
                "moves, risks and what-ifs are computed from those.",
            )
        )
    if empty:
        notes.append(
            Note(
                "empty-polygons",
                f"For {empty:,} of {matrices} no table met the paper's conditions, so both states "
                "were given the same mortality and the smallest flow that fits the margins.",
            )
        )
    return notes


@dataclass(frozen=True, repr=False, eq=False)
class CrossSectionModel(Model):
    """A probit model of being unhealthy, with the mortality that goes with it."""

    _command = commands.CROSS_SECTION

    _health: Health
    _estimate: Floats
    _posterior: Posterior | None
    _mortality: LifeTables
    # Or why it could not be fitted, which matters only to a profile that needs it.
    _line: Line | str
    _mortality_model: options.MortalityModel | None
    _method: options.PersonYears
    _seed: int | None

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        """Frames by name: "coefficients", "fit", "rows", "fitted", "mortality" and "draws"."""
        return self._frames(self._posterior)

    @property
    def _form(self) -> Form:
        health = self._health
        equation = Equation(health.design, [(column,) for column in health.design.columns])
        return Form("probit", {(UNHEALTHY,): equation}, lambda ages, _: health.steps(ages))

    def _grid(self, request: Request, notes: list[Note]) -> Grid:
        return mortality_grid(self._mortality, self._health.span[0], request.ages, request.close)

    def _tables(
        self, groups: Populations, grid: Grid, request: Request, notes: list[Note]
    ) -> Tables:
        closed = replace(self, _mortality=self._mortality.closed_by(grid.close, notes))
        return closed._closed_tables(groups, grid, request, notes)

    def _closed_tables(
        self, groups: Populations, grid: Grid, request: Request, notes: list[Note]
    ) -> Tables:
        method, model = (
            request.method or self._method,
            request.mortality_model or self._mortality_model,
        )
        posterior, chosen = self._thinned(request.draws), groups.profiles
        if request.draws is not None:
            notes[:] = except_for(notes, "posterior-draws")
            notes += [] if posterior is None else [describe_draws(posterior)]
        if model == "sampled" and posterior is None:
            raise MsltError("--mortality-model sampled needs draws. Use fitted, or add --draws.")
        seed = self._seed if request.seed is None else options.seed(request.seed)
        cells = observed_cells(self._mortality, chosen, model, notes)
        check_cover(self._mortality, cells[cells >= 0], grid, notes)
        q, ax, sampled = self._deaths(chosen, cells, grid, notes)
        if sampled is not None and request.ages is not None:
            notes += cut_short(grid, request.close, self._health.span[1])

        size = 0 if posterior is None else posterior.size
        coefficients = self._estimate[None] if posterior is None else posterior.draws
        health = LinearPredictor(self._health.edge_rows(chosen, grid), self._estimate, coefficients)
        if sampled is not None and model == "sampled":
            random = parallel.generator(seed or 0, _MORTALITY_DRAWS)
            sampled = replace(sampled, draws=self._fitted_line.draw(random, size))
        source = EcologicalSource(
            grid,
            method,
            health,
            q,
            ax,
            sampled if model == "sampled" else None,
            grid.widths / last_step(self._mortality),
            self._open_interval(chosen, cells, grid, health),
            given_mixes(request.radix, STATES.living, groups.labels, notes),
            streams(health.rows, q),
            seed or 0,
        )
        source = keeping_years(source, self._mortality, cells)
        notes += [*self._describe(source), *audit_notes(source, size)]
        return Tables(
            STATES,
            grid,
            source,
            size,
            True,
            seed,
            (method,),
            (FORMAL_RATES, method, *[PRIOR_MIX] * (source.radix is not None)),
            self._frames(posterior),
        )

    def _frames(self, posterior: Posterior | None) -> dict[str, pd.DataFrame]:
        frames = super().details
        if posterior is not None:
            frames["draws"] = draws_frame(posterior, self._health.design.columns)
        return frames

    def _thinned(self, draws: int | None) -> Posterior | None:
        if draws is None:
            return self._posterior
        draws = options.draws(draws)
        held = 0 if self._posterior is None else self._posterior.chains[..., 0].size
        if draws > held:
            raise MsltError(
                f"The model holds {held:,} posterior draws. Fit it again with --draws {draws}."
            )
        return replace(self._posterior, size=draws) if draws and self._posterior else None

    @property
    def _fitted_line(self) -> Line:
        if isinstance(self._line, str):
            raise MsltError(
                f"{self._line} Or name a table of the mortality file in each profile, with "
                "--mortality-model observed."
            )
        return self._line

    def _deaths(
        self, profiles: Sequence[Profile], cells: Ints, grid: Grid, notes: list[Note]
    ) -> tuple[Floats, Floats, LinearPredictor | None]:
        """Return `q` and `ax` (profiles, A), and the mortality line if any profile needs it."""
        q, ax = np.empty((2, len(profiles), len(grid.ages)))
        ax[:], scores = grid.widths / 2, None
        if (cells < 0).any():
            line, age = self._fitted_line, self._health.age
            middles = age_steps(age, grid.ages + grid.widths / 2)
            rows = profile_matrices(line.design, profiles, middles)
            scores = LinearPredictor(rows, line.coefficients, line.coefficients[None])
            q[:] = line_probabilities(rows @ line.coefficients, grid.widths / line.width)
            notes += describe_line(line, self._mortality, age, grid)
        for cell in np.unique(cells[cells >= 0]):
            table = self._mortality.tables[cell]
            q[cells == cell], ax[cells == cell] = table.steps(grid.edges)
            if table.has_ax:
                notes.append(describe_placing("the file", [self._mortality]))
        return q, ax, scores

    def _open_interval(
        self, profiles: Sequence[Profile], cells: Ints, grid: Grid, health: LinearPredictor
    ) -> OpenInterval | None:
        if grid.close != "open" or (cells < 0).all():
            return None
        later = np.arange(grid.ages[-1], max(OLDEST_AGE, grid.ages[-1] + 1))
        lived = np.ones((len(profiles), len(later)))
        for cell in np.unique(cells[cells >= 0]):
            lived[cells == cell] = self._mortality.tables[cell].person_years(later)
        rows = self._health.rows(profiles, later + 0.5)
        return OpenInterval(cells >= 0, replace(health, rows=rows), lived)

    def _describe(self, source: EcologicalSource) -> list[Note]:
        grid, (youngest, oldest) = source.grid, self._health.span
        notes = describe_grid(grid, "rates")
        if source.open_interval is not None:
            notes[0] = Note(
                "closing",
                f"The last interval, {number(grid.ages[-1])}+, is open (--close open). Observed "
                "mortality keeps the file's life expectancy there, split by prevalence.",
            )
        if source.sampled is not None:
            notes.append(
                Note(
                    "mortality-model",
                    "The line is drawn with a unit error variance, as the paper describes "
                    "(--mortality-model sampled), so its spread follows the survey's size and not "
                    "the mortality data. The paper's printed intervals are wider.",
                )
            )
        within = "constant forces" if source.method == "exponential" else "the linear method"
        notes.append(Note("method", f"Person-years follow {within} (--method {source.method})."))
        if source.radix is None:
            notes.append(
                Note(
                    "starting-mix",
                    "The starting mix is each profile's prevalence at the first age.",
                )
            )
        else:
            notes.append(
                Note(
                    "starting-mix", "With --radix, the `all` rows depend on the uniform prior too."
                )
            )
        if grid.ages[0] < youngest or grid.ages[-1] >= oldest:
            seen = f"{number(float(np.floor(youngest)))} to {number(float(np.ceil(oldest)))}"
            notes.append(
                (warn if grid.ages[0] < youngest - 1 else Note)(
                    "extrapolated",
                    f"Outside the survey's ages ({seen}), prevalence is extrapolated.",
                )
            )
        return notes

    def _record(self) -> dict[str, Any]:
        posterior, line = self._posterior, self._line
        return {
            "design": self._health.design.record(),
            "age": self._health.age,
            "age_groups": self._health.groups,
            "estimate": self._estimate,
            "chains": None if posterior is None else posterior.chains,
            "draws": 0 if posterior is None else posterior.size,
            "mortality_cells": self._mortality.cells,
            "mortality": self._mortality.rows,
            "line": line if isinstance(line, str) else line.record(),
            "mortality_model": self._mortality_model,
            "method": self._method,
            "seed": self._seed,
        }

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        design, line = Design.from_record(record["design"]), record["line"]
        return cls(
            Fit.from_record(record),
            Health(design, record["age"], tuple(record["age_span"]), record["age_groups"]),
            record["estimate"],
            Posterior(record["chains"], record["draws"]) if record["draws"] else None,
            LifeTables.of(record["mortality_cells"], record["mortality"]),
            line if isinstance(line, str) else Line.from_record(line),
            record["mortality_model"],
            choose("method", record["method"], get_args(options.PersonYears)),
            record["seed"],
        )
