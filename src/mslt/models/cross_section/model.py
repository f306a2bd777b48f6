"""The fitted Bayesian Sullivan model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mslt import options
from mslt.api.table import LifeTable
from mslt.arrays import Floats, Ints
from mslt.core import parallel
from mslt.core.parallel import Client, takes_client
from mslt.core.schedules import Method
from mslt.errors import MsltError
from mslt.models.cross_section import tables
from mslt.models.cross_section.mortality import OLDEST_AGE, Line, Mortality, line_probabilities
from mslt.models.cross_section.source import EcologicalSource, Linear, OpenInterval
from mslt.models.cross_section.tables import Health
from mslt.models.fitted import Model
from mslt.models.formula import Design
from mslt.models.posterior import KEPT, describe_draws, draws_frame
from mslt.models.profiles import Covariates, Profile, Profiles, profile_matrices, read_profiles
from mslt.phrases import choose, number
from mslt.results.data import Block, Grid, Input, TableData
from mslt.results.open_end import cut_short
from mslt.stats.mcmc import Posterior
from mslt.tables import grids
from mslt.tables.age_range import AgeRange
from mslt.tables.states import read_radix

STATES = ("healthy", "unhealthy")
METHODS: tuple[Method, ...] = ("exponential", "linear")
MORTALITY_MODELS = ("observed", "fitted", "sampled")

_MORTALITY_DRAWS = 122


@dataclass(frozen=True, repr=False, eq=False)
class CrossSectionModel(Model):
    """A probit model of being unhealthy, with the mortality that goes with it."""

    _kind: ClassVar[str] = "cross-section"

    _health: Health
    _estimate: Floats
    _posterior: Posterior | None
    _covariates: Covariates
    _mortality: Mortality
    # Or why it could not be fitted, which matters only to a profile that needs it.
    _line: Line | str
    _mortality_model: str | None
    _method: Method
    _seed: int | None
    _notes: tuple[str, ...]
    _details: Mapping[str, pd.DataFrame]
    _inputs: tuple[Input, ...]

    @property
    def notes(self) -> tuple[str, ...]:
        return self._notes

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        """Frames by name: "coefficients", "fit", "rows", "fitted", "mortality" and "draws"."""
        return self._frames(self._posterior)

    @takes_client
    def life_table(
        self,
        profiles: Profiles = None,
        *,
        by: options.Names = None,
        ages: AgeRange = None,
        radix: options.Assignments = None,
        close: str | None = None,
        draws: int | None = None,
        seed: int | None = None,
        level: float = 0.95,
        jobs: int | None = None,
        client: Client = None,
        mortality_model: str | None = None,
        method: str | None = None,
    ) -> LifeTable:
        """Return the life tables of some covariate profiles, one for each posterior draw.

        Parameters
        ----------
        profiles
            Covariate values, as in ``{"sex": ["f", "m"], "school": 12}``, or a list of such.
            Covariates left out are held at their means.
        by
            Covariates for each of whose values to make a table.
        ages
            The starts of the first and last intervals. Default: the survey's youngest age to 100.
        radix
            The starting mix. Default: the profile's prevalence at the first age.
        draws, seed
            Default: the fit's. The seed moves the ecological step, not the coefficients.
        mortality_model, method
            As for `fit_cross_section`. Default: the fit's.
        client
            A `dask.distributed.Client` of a cluster that you trust, over which to spread the work.
        """
        notes = list(self._notes)
        method = self._method if method is None else choose("--method", method, METHODS)
        model = self._mortality_model
        if mortality_model is not None:
            model = choose("--mortality-model", mortality_model, MORTALITY_MODELS)
        posterior = self._thinned(draws)
        if draws is not None:
            own = [] if posterior is None else [describe_draws(posterior)]
            notes = [new for old in notes for new in (own if old.startswith(KEPT) else [old])]
        if model == "sampled" and posterior is None:
            raise MsltError("--mortality-model sampled needs draws. Use fitted, or add --draws.")
        seed = self._seed if seed is None else options.seed(seed)
        groups, chosen = read_profiles(self._covariates, profiles, by, notes)
        grid = tables.make_grid(self._mortality, self._health.span[0], ages, close)
        cells = tables.observed_cells(self._mortality, chosen, model, notes)
        tables.check_cover(self._mortality, cells[cells >= 0], grid, notes)
        q, ax, sampled = self._deaths(chosen, cells, grid, notes)
        if sampled is not None and ages is not None:
            notes += cut_short(grid, close, self._health.span[1])

        size = 0 if posterior is None else posterior.size
        coefficients = self._estimate[None] if posterior is None else posterior.draws
        health = Linear(self._health.edge_rows(chosen, grid), self._estimate, coefficients)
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
            grid.widths / self._mortality.step,
            self._open_interval(chosen, cells, grid, health),
            read_radix(radix, STATES, notes),
            tables.streams(health.rows, q),
            seed or 0,
        )
        notes += [*self._describe(source), *tables.audit_notes(source, size)]
        data = TableData(
            f"cross-section, {method}",
            STATES,
            ("dead",),
            groups,
            (Block(np.arange(len(chosen)), grid, source),),
            tuple(dict.fromkeys(notes)),
            draws=size,
            interval="posterior",
            level=options.level(level),
            seed=seed,
            jobs=options.jobs(jobs),
            inputs=self._inputs,
            details=self._frames(posterior),
        )
        return LifeTable(data)

    def _frames(self, posterior: Posterior | None) -> dict[str, pd.DataFrame]:
        frames = {name: frame.copy() for name, frame in self._details.items()}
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
        self, profiles: Sequence[Profile], cells: Ints, grid: Grid, notes: list[str]
    ) -> tuple[Floats, Floats, Linear | None]:
        """Return `q` and `ax` (profiles, A), and the mortality line if any profile needs it."""
        q, ax = np.empty((2, len(profiles), len(grid.ages)))
        ax[:], scores = grid.widths / 2, None
        if (cells < 0).any():
            line, age = self._fitted_line, self._health.age
            middles = tables.age_steps(age, grid.ages + grid.widths / 2)
            rows = profile_matrices(line.design, profiles, middles)
            scores = Linear(rows, line.coefficients, line.coefficients[None])
            q[:] = line_probabilities(rows @ line.coefficients, grid.widths / line.width)
            notes += tables.describe_line(line, self._mortality, age, grid)
        edges = np.append(grid.ages, grid.ages[-1] + grid.widths[-1])
        for cell in np.unique(cells[cells >= 0]):
            q[cells == cell], ax[cells == cell] = self._mortality.tables[cell].steps(edges)
        return q, ax, scores

    def _open_interval(
        self, profiles: Sequence[Profile], cells: Ints, grid: Grid, health: Linear
    ) -> OpenInterval | None:
        if grid.close != "open" or (cells < 0).all():
            return None
        later = np.arange(grid.ages[-1], max(OLDEST_AGE, grid.ages[-1] + 1))
        lived = np.ones((len(profiles), len(later)))
        for cell in np.unique(cells[cells >= 0]):
            lived[cells == cell] = self._mortality.tables[cell].person_years(later)
        rows = self._health.rows(profiles, later + 0.5)
        return OpenInterval(cells >= 0, replace(health, rows=rows), lived)

    def _describe(self, source: EcologicalSource) -> list[str]:
        grid, (youngest, oldest) = source.grid, self._health.span
        notes = grids.describe(grid, "rates")
        if source.open_interval is not None:
            notes[0] = (
                f"The last interval, {number(grid.ages[-1])}+, is open (--close open). Observed "
                "mortality keeps the file's life expectancy there, split by prevalence."
            )
        if source.sampled is not None:
            notes.append(
                "The line is drawn with a unit error variance, as in the paper (--mortality-model "
                "sampled), so its spread follows the survey's size and not the mortality data."
            )
        within = "constant forces" if source.method == "exponential" else "the linear method"
        notes.append(f"Person-years follow {within} (--method {source.method}).")
        if source.radix is None:
            notes.append("The starting mix is each profile's prevalence at the first age.")
        else:
            notes.append("With --radix, the `all` rows depend on the uniform prior too.")
        if grid.ages[0] < youngest or grid.ages[-1] >= oldest:
            seen = f"{number(float(np.floor(youngest)))} to {number(float(np.ceil(oldest)))}"
            notes.append(f"Outside the survey's ages ({seen}), prevalence is extrapolated.")
        return notes

    def _record(self) -> dict[str, Any]:
        posterior, line = self._posterior, self._line
        return {
            "design": self._health.design.record(),
            "age": self._health.age,
            "age_span": self._health.span,
            "age_groups": self._health.groups,
            "estimate": self._estimate,
            "chains": None if posterior is None else posterior.chains,
            "draws": 0 if posterior is None else posterior.size,
            "covariates": self._covariates.record(),
            "mortality_cells": self._mortality.cells,
            "mortality": self._mortality.rows,
            "line": line if isinstance(line, str) else line.record(),
            "mortality_model": self._mortality_model,
            "method": self._method,
            "seed": self._seed,
            "notes": self._notes,
            "details": dict(self._details),
            "inputs": [[each.name, each.sha256] for each in self._inputs],
        }

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        design, line = Design.from_record(record["design"]), record["line"]
        return cls(
            Health(design, record["age"], tuple(record["age_span"]), record["age_groups"]),
            record["estimate"],
            Posterior(record["chains"], record["draws"]) if record["draws"] else None,
            Covariates.from_record(record["covariates"]),
            Mortality(record["mortality_cells"], record["mortality"]),
            line if isinstance(line, str) else Line.from_record(line),
            record["mortality_model"],
            choose("method", record["method"], METHODS),
            record["seed"],
            tuple(record["notes"]),
            record["details"],
            tuple(Input(*each) for each in record["inputs"]),
        )
