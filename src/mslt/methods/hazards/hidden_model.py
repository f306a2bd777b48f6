"""A fitted model of uncertain states, whose starting mix is corrected to be of true ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mslt import options
from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.inputs.sample_mix import StartingMix
from mslt.inputs.uncertainty import Draws
from mslt.methods.hazards.misclassification import FittedRecording
from mslt.methods.hazards.model import HazardModel
from mslt.model import Populations, Request
from mslt.notes import Note, warn
from mslt.phrases import number
from mslt.results.equations import Form
from mslt.results.inference import FIRST_STATE
from mslt.stats.recording import Recording

KIND = "hidden-states"


class _MixLeftOpen(Exception):
    pass


@dataclass(frozen=True, repr=False, eq=False)
class HiddenStateModel(HazardModel):
    """`fit_hazards` returns one for misclassified states, sets of states or a first state's law."""

    _traits = (*HazardModel._traits, KIND)

    _recording: FittedRecording

    @property
    def _how_recorded(self) -> Recording:
        return self._recording.recording

    @property
    def _form(self) -> Form:
        terms = self._fit.details["coefficients"]["term"]
        return replace(
            super()._form, further=frozenset(terms[terms.str.startswith(f"{FIRST_STATE}: ")])
        )

    def _mix(
        self,
        mix: StartingMix,
        request: Request,
        groups: Populations,
        age: float,
        draws: Draws,
        notes: list[Note],
    ) -> Floats | None:
        fitted, size = self._recording, self._recording.recording.size

        own = draws.part(0, size)
        if own.is_normal:
            # Normal in the odds: the log odds of a probability near 0 have a huge error.
            own = replace(own, deviations=np.log(np.maximum(1 + own.deviations, 1e-9)))

        def to_true(recorded: Floats) -> Floats:
            shares = fitted.true_mix(recorded, own.around(fitted.log_odds))
            if shares is None:
                raise _MixLeftOpen
            if recorded[..., fitted.recording.living :].any():
                text = "The starting mix is of true states, corrected for uncertain records."
                notes.append(Note("true-starting-mix", text))
            return shares

        try:
            return mix.shares(
                request.radix, groups.labels, groups.profiles, age, draws.part(size), notes, to_true
            )
        except _MixLeftOpen:
            problem = f"The records at age {number(age)} do not give the mix of true states"
            remedy = "Give --radix STATE=SHARE or stable, or refit with wider --radix-ages."
            if options.mix_kind(request.radix, mix.living):
                raise MsltError(f"{problem}. {remedy}") from None
            notes.append(
                warn("no-starting-mix", f"{problem}, so the `all` rows are left out. {remedy}")
            )
            return None

    def _saved(self) -> tuple[str, dict[str, Any]]:
        return KIND, super()._saved()[1] | {"recording": self._recording.record()}

    @classmethod
    def _from_record(cls, record: Mapping[str, Any], *more: Any) -> Self:
        return super()._from_record(record, FittedRecording.from_record(record["recording"]))
