"""The fitted Bayesian Sullivan model, and its tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, get_args

import numpy as np
import pandas as pd

from mslt import commands, options
from mslt.arrays import Floats, Ints
from mslt.core import parallel
from mslt.errors import MsltError
from mslt.inputs.formula import Design
from mslt.inputs.grid import Grid, cut_short, describe_grid
from mslt.inputs.mortality import LifeTables, describe_placing
from mslt.inputs.profiles import Profile, profile_matrices
from mslt.inputs.respondents import HEALTHY, OLDEST_AGE, UNHEALTHY
from mslt.inputs.starting_mix import given_mixes
from mslt.inputs.states import DEAD, States
from mslt.methods.cross_section.line import (
    Line,
    age_steps,
    describe_line,
    last_step,
    line_probabilities,
)
from mslt.methods.cross_section.mortality import (
    check_cover,
    keeping_years,
    mortality_grid,
    observed_cells,
)
from mslt.methods.cross_section.source import (
    EcologicalSource,
    LinearPredictor,
    OpenInterval,
    audit_notes,
    streams,
)
from mslt.model import Fit, Model, Populations, Request, Tables
from mslt.notes import Note, except_for, warn
from mslt.phrases import choose, number
from mslt.results.coefficients import describe_draws, draws_frame
from mslt.results.data import FORMAL_RATES, PRIOR_MIX
from mslt.results.equations import Equation, Form
from mslt.stats.mcmc import Posterior

STATES = States((HEALTHY, UNHEALTHY), (DEAD,))

_MORTALITY_DRAWS = 122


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
