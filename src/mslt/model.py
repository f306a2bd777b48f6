"""What every fitted model shares."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

import pandas as pd

from mslt import options
from mslt.core.parallel import Client
from mslt.inputs.grid import AgeRange
from mslt.inputs.groups import Input
from mslt.inputs.profiles import Profiles
from mslt.report import text
from mslt.table import LifeTable


class Model(ABC):
    """A fitted model. It never changes, and `life_table` can be asked again without refitting."""

    # The command that fits it, which is also its name in a saved file.
    _kind: ClassVar[str]
    # The files it was fitted to.
    _inputs: tuple[Input, ...]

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
        client: Client = None,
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
        from mslt.saved import files

        inputs = [each.name for each in self._inputs]
        files.save(Path(path), inputs, model=(self._kind, self._record()))

    def __repr__(self) -> str:
        table, notes = text.render(self.coefficients), text.render_notes(self.notes)
        return f"Fitted model ({self._kind})\n\n{table}\n{notes}".rstrip()

    def _repr_html_(self) -> str:
        from mslt.report import markup

        return markup.preview(f"Fitted model ({self._kind})", self.coefficients, self.notes)
