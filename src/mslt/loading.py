"""Opening a `.mslt` file."""

import os
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

from mslt import options
from mslt.arguments import PATH, Option, one_of, takes
from mslt.errors import MsltError
from mslt.inputs.groups import Input
from mslt.saved.archive import Archive
from mslt.saved.tables import read_table
from mslt.saved.values import Decoder
from mslt.table import LifeTable

if TYPE_CHECKING:
    from mslt.model import Model

# A model's name in a file: the module and the class that rebuild it.
MODELS = {
    "cross-section": ("cross_section.model", "CrossSectionModel"),
    "hazards": ("hazards.model", "HazardModel"),
    "hidden-states": ("hazards.hidden_model", "HiddenStateModel"),
    "panel": ("panel.model", "PanelModel"),
    "spells": ("spells.model", "SpellModel"),
}


@takes(
    Option(
        "path",
        PATH,
        "The file. One above 32 MB is read as questions need it, so leave it in place.",
    ),
    Option(
        "part",
        one_of(options.SavedPart),
        "A command that fits a model saves it beside its table. Default: the table, if there is "
        "one.",
    ),
)
def load(path: str | os.PathLike[str], part: options.SavedPart | None = None) -> Any:
    """Open a file written by `save` or by `--out result.mslt`.

    Returns
    -------
    LifeTable or fitted model
    """
    saved = Saved.open(path)

    return saved.model() if part == "model" or not (part or saved.has("table")) else saved.table()


@dataclass(frozen=True)
class Saved:
    """The parts of a file."""

    archive: Archive

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Saved":
        return cls(Archive.open(os.fspath(path)))

    def has(self, part: str) -> bool:
        with self.archive.checking():
            return self.archive.contents[part] is not None

    @property
    def commands(self) -> list[str]:
        """The commands that made the file."""
        with self.archive.checking():
            return [str(command) for command in self.archive.contents["commands"]]

    @property
    def input(self) -> Input:
        return Input(self.archive.name, self.archive.sha256)

    def table(self) -> LifeTable:
        if not self.has("table"):
            raise MsltError(
                f"{self.archive.name} holds a model and no table. Load it and call `life_table`."
            )
        with self.archive.checking():
            return LifeTable(read_table(self.archive.contents["table"], Decoder(self.archive)))

    def model(self) -> "Model":
        if not self.has("model"):
            raise MsltError(
                f"{self.archive.name} holds a table and no fitted model, so its profiles, ages, "
                "starting mix and draws are fixed. Ask it as it is, or make it again from the data."
            )
        with self.archive.checking():
            stored = self.archive.contents["model"]
            if stored["kind"] not in MODELS:
                raise self.archive.too_new(f"models of the kind {stored['kind'][:20]!r}")
            module, name = MODELS[stored["kind"]]
            kind: type[Model] = getattr(import_module(f"mslt.methods.{module}"), name)
            return kind._from_record(Decoder(self.archive)(stored["record"]))
