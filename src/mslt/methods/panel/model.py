"""A fitted panel model, and the life tables that it gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from mslt import commands, options
from mslt.arrays import Bools, Floats
from mslt.errors import MsltError
from mslt.inputs.grid import Grid, cut_short, describe_grid, regular_grid
from mslt.inputs.profiles import MEAN, Profile, Profiles
from mslt.inputs.sample_mix import MixAndErrors
from mslt.inputs.states import States
from mslt.inputs.timing import read_timing
from mslt.inputs.uncertainty import Draws, Uncertainty
from mslt.methods.panel.predictors import Logits, Shares
from mslt.methods.panel.side_files import SideFiles
from mslt.methods.panel.source import (
    LogitProbabilities,
    PanelSource,
    ShareProbabilities,
    check_last_interval,
    find_gaps,
)
from mslt.methods.panel.steps import AGE_ROUNDING
from mslt.model import Fit, Model, Populations, Request, Tables
from mslt.notes import Note, except_for, warn
from mslt.phrases import number
from mslt.results.equations import Form
from mslt.stats.multinomial import SEPARATION


@dataclass(frozen=True, repr=False, eq=False)
class PanelModel(Model):
    """A model of the next state in a panel with regular waves. `fit_panel` makes one."""

    _command = commands.PANEL

    _states: States
    _step: float
    # The defaults for tables.
    _ages: Sequence[float]
    _by: Sequence[str]
    _predictor: Logits | Shares
    _sampled: MixAndErrors
    _side: SideFiles

    @property
    def _form(self) -> Form | None:
        return self._predictor.form(self._states) if isinstance(self._predictor, Logits) else None

    def _grid(self, request: Request, notes: list[Note]) -> Grid:
        absorbing, remedy = (
            self._side.states(self._states).absorbing,
            "Nobody dies in this panel: add --mortality FILE. ",
        )
        grid = regular_grid(request.ages, self._step, self._ages, request.close, absorbing, remedy)
        notes += describe_grid(grid, "probabilities")
        (youngest, oldest), starts = self._fit.age_span, grid.ages
        # The probabilities of a step in which everyone dies are not used.
        last = starts[-1] - (self._step if grid.close == "die" else 0.0)
        logits = self._predictor if isinstance(self._predictor, Logits) else None
        if request.ages is not None and (logits is None or logits.design.uses(logits.age_names)):
            notes += cut_short(grid, request.close, oldest)
        if last > oldest + AGE_ROUNDING or starts[0] < youngest - self._step - AGE_ROUNDING:
            how = (
                "the model is extrapolated" if logits else "the oldest age's shares are carried on"
            )
            notes.append(
                warn(
                    "extrapolated",
                    f"The table runs from {number(starts[0])} to {number(starts[-1])}, but steps "
                    f"are seen only from ages {youngest:.4g} to {oldest:.4g}. Beyond them {how}.",
                )
            )
        return grid

    def _populations(
        self, profiles: Profiles, by: options.Names, average: bool, notes: list[Note]
    ) -> Populations:
        by = self._by if profiles is None and by is None else by
        if isinstance(self._predictor, Logits):
            return super()._populations(profiles, by, average, notes)
        remarks: list[Note] = []
        groups = super()._populations(profiles, by, False, remarks)
        notes += except_for(remarks, "held-at-means")
        rules = [
            label[name]
            for (_, label), profile in zip(groups.labels.iterrows(), groups.profiles, strict=True)
            for name in groups.labels.columns.difference([*profile.fixed, "label"])
        ]
        if average or set(rules) - {MEAN}:
            raise MsltError("Means and --average need a model. Add --formula, or use --by alone.")
        if any(len(profile.fixed) < len(self._fit.covariates.names) for profile in groups.profiles):
            notes.append(
                Note("groups-pooled", "Groups that a table does not tell apart are pooled.")
            )
        return groups

    def _tables(
        self, groups: Populations, grid: Grid, request: Request, notes: list[Note]
    ) -> Tables:
        side, chosen, size = self._side, groups.profiles, len(self._predictor.estimates)
        side = replace(side, life=side.life and side.life.closed_by(grid.close, notes))
        states, sampled = side.states(self._states), self._sampled.for_radix(request.radix, notes)
        lacking = self._separated(groups, grid, sampled.errors)
        is_refused = lacking.all() and sampled.errors.draws and request.draws != 0
        if is_refused:
            text = "There are no intervals: the tables use a probability estimated as 0."
            notes.append(Note("no-intervals", text))
        used = sampled.used(request.radix, grid.ages[0])
        drawn = sampled.errors.sample(0 if is_refused else request.draws, request.seed, notes, used)
        when = side.timing if request.timing is None else read_timing(request.timing, states)
        dying, given, exact = side.on_grid(chosen, grid, states)
        notes += when.notes(side.times is not None, side.life is not None and side.life.has_ax)
        years = when.years(grid.widths, given)
        possible = np.ones(years.shape[-2:], dtype=bool)
        possible[:, : len(self._states.names)] = self._predictor.possible
        probabilities = self._probabilities(chosen, grid, drawn.part(0, size), notes)
        asked = request.radix, groups.labels, chosen, grid.ages[0]
        if (influence := sampled.errors.influence if drawn.is_analytic else None) is None:
            radix = sampled.mix.shares(*asked, drawn.part(size), notes)
        else:
            assert isinstance(probabilities, ShareProbabilities)
            radix, by_mix = sampled.mix.with_slopes(*asked, notes)
            slopes = probabilities.slopes(), sparse.csr_array(np.concatenate(by_mix))
            influence = influence.through(sparse.block_diag(slopes, "csr"))
        source = PanelSource(
            probabilities,
            grid,
            possible,
            dying,
            years.reshape(-1, *years.shape[-3:]),
            radix,
            self._start(request.start_duration, notes),
            groups.shares,
            np.broadcast_to(when.dated(exact), years.shape).reshape(-1, *years.shape[-3:]),
        )
        source = replace(source, all_gaps=find_gaps(source, states, groups.labels))
        notes += check_last_interval(source, len(groups.labels))
        return Tables(
            states,
            grid,
            source,
            len(drawn),
            drawn.is_posterior,
            sampled.seed_of(drawn, request.seed),
            sampled.errors.variants(drawn),
            lacking=lacking,
            moves=self._counted(possible.shape),
            has_mix=sampled.mix.is_estimated(request.radix),
            timing=when,
            is_analytic=drawn.is_analytic,
            counted=None if influence is None else (source.counted(), influence),
        )

    def _counted(self, shape: tuple[int, ...]) -> Bools | None:
        """Mark the moves whose probabilities are observed shares."""
        if isinstance(self._predictor, Logits):
            return None
        moves = np.zeros(shape, dtype=bool)
        moves[:, : len(self._states.names)] = self._predictor.possible
        return moves

    def _separated(self, groups: Populations, grid: Grid, errors: Uncertainty) -> Bools:
        """Mark the groups whose tables use a probability that the data estimate as 0."""
        predictor, size = self._predictor, len(groups.labels)
        if not (isinstance(predictor, Logits) and predictor.separation.any() and errors.draws):
            return np.zeros(size, dtype=bool)
        none = errors.sample(0, None, []).part(0, len(predictor.estimates))
        probabilities = predictor.probabilities(self._states, groups.profiles, grid, none)
        moved = probabilities.changed_by(predictor.separation).reshape(size, -1)
        return np.asarray((np.isfinite(moved) & (moved > SEPARATION / 10)).any(axis=1))

    def _probabilities(
        self, profiles: Sequence[Profile], grid: Grid, draws: Draws, notes: list[Note]
    ) -> LogitProbabilities | ShareProbabilities:
        predictor = self._predictor
        if isinstance(predictor, Logits):
            return predictor.probabilities(self._states, profiles, grid, draws)
        if len(draws) and self._sampled.errors.kind == "bootstrap":
            notes.append(
                Note(
                    "thin-replicates",
                    "Where a replicate has nobody in a state at some age, or no way out of an open "
                    "last interval, the whole sample's shares stand in.",
                )
            )
        return predictor.probabilities(profiles, grid, draws, notes)

    def _start(self, start_duration: float | None, notes: list[Note]) -> Floats | None:
        predictor = self._predictor
        durations = predictor.durations if isinstance(predictor, Logits) else None
        if durations is None:
            if start_duration is not None:
                raise MsltError("--start-duration needs the term duration in --formula.")
            return None
        years = options.finite("--start-duration", start_duration or 0.0)
        start = np.abs(durations - min(years, durations[-1])) < AGE_ROUNDING
        if not start.any():
            raise MsltError(f"--start-duration must be whole steps of {number(self._step)}.")
        notes.append(
            Note(
                "starting-duration",
                f"Everyone starts at duration {number(years)} (--start-duration).",
            )
        )
        return start * 1.0

    def _record(self) -> dict[str, Any]:
        predictor = self._predictor
        return {
            "living": self._states.living,
            "absorbing": self._states.absorbing,
            "step": self._step,
            "ages": self._ages,
            "by": self._by,
            "logits": predictor.record() if isinstance(predictor, Logits) else None,
            "shares": predictor.record() if isinstance(predictor, Shares) else None,
            **self._sampled.record(),
            **self._side.record(),
        }

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        logits = record["logits"]
        return cls(
            Fit.from_record(record),
            States(tuple(record["living"]), tuple(record["absorbing"])),
            record["step"],
            record["ages"],
            record["by"],
            Logits.from_record(logits) if logits else Shares.from_record(record["shares"]),
            MixAndErrors.from_record(record),
            SideFiles.from_record(record),
        )
