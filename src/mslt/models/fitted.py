"""What every fitted model shares."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.api.table import LifeTable
from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.models.profiles import Profiles
from mslt.phrases import number
from mslt.report import text

AgeRange = str | Sequence[float] | None


class Model(ABC):
    """A fitted model. It never changes, and `life_table` can be asked again without refitting."""

    # The command that fits it, which is also its name in a saved file.
    _kind: ClassVar[str]

    @property
    @abstractmethod
    def notes(self) -> tuple[str, ...]:
        """Every assumption made and every row left out."""

    @property
    @abstractmethod
    def details(self) -> dict[str, pd.DataFrame]:
        """Frames by name: "coefficients", "fit", "rows" and whatever else the model reports."""

    @property
    def coefficients(self) -> pd.DataFrame:
        """One row for each coefficient, with `term`, `estimate` and `se`."""
        return self.details["coefficients"]

    @abstractmethod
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
    ) -> LifeTable:
        """Return the life tables of some covariate profiles."""

    @abstractmethod
    def _record(self) -> dict[str, Any]:
        """Return the model as nested dicts and lists of text, numbers, arrays and frames.

        This is a saved format: it holds no individual records, and its keys never change meaning.
        """

    @classmethod
    @abstractmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        """Undo `_record`. Tuples come back as lists."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a `.mslt` file, which `mslt.load` opens."""
        raise NotImplementedError

    def __repr__(self) -> str:
        table, notes = text.render(self.coefficients), text.render_notes(self.notes)
        return f"Fitted model ({self._kind})\n\n{table}\n{notes}".rstrip()


def table_ages(ages: AgeRange, step: float, default: tuple[float, float]) -> Floats:
    """Return interval starts from `--ages FIRST:LAST`, or from the default range."""
    ends = ages.split(":") if isinstance(ages, str) else default if ages is None else list(ages)
    if len(ends) != 2:
        raise MsltError(f"--ages {ages!r} is not understood. Write FIRST:LAST, as in 50:99.")
    first, last = (options.finite("--ages", end) for end in ends)
    steps = (last - first) / step
    if steps < 0 or (ages is not None and abs(steps - round(steps)) > 1e-3):
        raise MsltError(
            f"--ages {number(first)}:{number(last)} must run upwards in whole steps of "
            f"{number(step)}. Give the starts of the first and last intervals."
        )
    size = int(steps + 1e-3) + 1
    limits.check("ages", size)
    return np.round(first + step * np.arange(size), 9)
