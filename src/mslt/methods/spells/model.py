"""The fitted model of `mslt spells --formula`, and its life tables."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd

from mslt import commands, options
from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.inputs.grid import Grid
from mslt.inputs.profiles import Profile
from mslt.methods.spells.duration_rates import DURATION, Durations, duration_source
from mslt.model import Populations, Request, Tables
from mslt.notes import Note
from mslt.rate_models.model import RateModel
from mslt.rate_models.source import HazardSource
from mslt.results.equations import Form


@dataclass(frozen=True, repr=False, eq=False)
class SpellModel(RateModel):
    """Rates fitted to dated event histories. `fit_spells` returns one."""

    _command = commands.SPELL_MODEL
    _traits = ("dated-regression",)

    _durations: Durations | None = None

    @property
    def _form(self) -> Form:
        form, durations = super()._form, self._durations
        if durations is None:
            return form

        def times(ages: Floats, stayed: Floats) -> pd.DataFrame:
            return form.times(ages, stayed).assign(**{DURATION: stayed.clip(max=durations.longest)})

        return replace(form, times=times, longest=durations.longest)

    def _tables(
        self, groups: Populations, grid: Grid, request: Request, notes: list[Note]
    ) -> Tables:
        made = super()._tables(groups, grid, request, notes)
        by_duration = ["by duration"] * (self._durations is not None)
        variants = ("regression", *by_duration, *made.variants[1:])
        return made._replace(variants=variants)

    def _source(
        self, kinds: list[Profile], grid: Grid, request: Request, notes: list[Note]
    ) -> tuple[HazardSource, Grid]:
        if self._durations is None:
            if request.start_duration is not None:
                raise MsltError("--start-duration needs the term duration in --formula.")
            return super()._source(kinds, grid, request, notes)
        if options.mix_kind(request.radix, self._states.living) == "stable":
            raise MsltError(
                "--radix stable needs rates that do not depend on duration. Give --radix "
                "STATE=SHARE or observed."
            )
        start = request.start_duration
        return duration_source(self._dynamics, self._durations, kinds, grid, start, notes)

    def _record(self) -> dict[str, Any]:
        return super()._record() | {"durations": self._durations and self._durations.record()}

    @classmethod
    def _from_record(cls, record: Mapping[str, Any], *more: Any) -> Self:
        saved = record["durations"]
        durations = Durations.from_record(saved) if saved else None
        return super()._from_record(record, durations)
