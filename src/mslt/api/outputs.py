"""`LifeTable`'s methods that draw, print and store it."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from mslt import options
from mslt.api.base import TableBase
from mslt.arrays import Bools, Floats
from mslt.errors import MsltError
from mslt.io import writing
from mslt.report.subject import Asked, Subject
from mslt.results import contrasts, draws
from mslt.results.data import Input
from mslt.results.view import At
from mslt.version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Target = str | os.PathLike[str]
_SIDES = ("contrast", "versus", "adjusted")


class OutputMethods(TableBase):
    def plot(
        self,
        kind: str = "survivors",
        *,
        only: options.Assignments = None,
        ax: "Axes | None" = None,
        **question: Any,
    ) -> "Axes":
        """Draw a figure.

        Parameters
        ----------
        kind
            "survivors", "expectancy", "groups", "transitions", "diagram", "durations",
            "decomposition", "trace" or "histogram".
        only
            Show only rows with these labels, as in ``{"sex": "f", "state": ["a", "b"]}``.
        ax
            Draw here instead of in a new figure. The plot must have one panel.
        **question
            What to show, by the names of the flags: `measure`, `at`, `until`, `combine`, `level`,
            `contrast` and `versus` with `ratio` or `adjusted`, and the measure's own options.

        Returns
        -------
        Axes
            The first panel. Its `figure` has them all, and `figure.savefig` writes a file.
        """
        from matplotlib import pyplot

        from mslt.report import plots
        from mslt.report.plots.canvas import Canvas

        canvas = Canvas(pyplot.figure, ax)
        plots.draw(kind, self._subject(question, only), canvas)
        return canvas.axes[0]

    def report(self, path: Target, *, title: str | None = None, **question: Any) -> None:
        """Write one self-contained HTML page: results, figures, notes, methods and checksums.

        `question` says what it leads with, as for `plot`. Default: the expectancies.
        """
        subject = self._subject(question)
        self._report(Path(path), subject, subject.frame(), title)

    def save(self, path: Target) -> None:
        """Write the table and its draws to a `.mslt` file, which `mslt.load` opens."""
        from mslt.saved import files

        files.save(Path(path), [each.name for each in self._data.inputs], self._data)

    def to_xarray(self, measure: str = "expectancy", at: At = None, **question: Any) -> Any:
        """Return a measure, or a contrast, with its draws as an `xarray.Dataset`.

        Each label column of the measure's frame is a dimension, and each other column a variable.
        Where the table has random draws, `draws` has them along the dimension `draw`. Combinations
        of labels that the frame lacks are NaN. `question` is as for `plot`.
        """
        from mslt.report.text import label_columns, value_column
        from mslt.results.labelled import to_dataset

        subject = self._subject({"measure": measure, "at": at, **question})
        frame, sampled = subject.frame(), None
        labels = label_columns(frame)
        if value_column(frame) is None and "l" in labels:
            labels = labels[: labels.index("l")]
        elif measure in self._data.details:
            raise MsltError(f"{measure} is a frame, not a measure. Find it in `details`.")
        elif "lower" in frame and self._data.interval != "delta":
            sampled = subject.draws()[1]
        dataset = to_dataset(frame, labels, sampled)
        notes = "\n".join(dict.fromkeys([*self._data.notes, *subject.notes]))
        return dataset.assign_attrs(measure=measure, method=self._data.method, notes=notes)

    def _subject(self, question: Asked, only: options.Assignments = None) -> Subject:
        asked = {name: v for name, v in question.items() if v is not None and v is not False}
        if asked.get("measure") == "expectancy":
            del asked["measure"]
        compares = asked.keys() & {*_SIDES, "ratio", "decompose"}
        if compares and not {"contrast", "versus"} <= compares:
            raise MsltError("A contrast needs two groups: give both `contrast` and `versus`.")
        if len(compares - {"contrast", "versus"}) > 1:
            raise MsltError("`ratio`, `adjusted` and `decompose` differ. Choose one.")
        shown = options.assignments("--plot-only", only)
        return Subject(self._data, asked, partial(answer, self), self._sample, shown)

    def _sample(self, asked: Asked, groups: Bools) -> tuple[pd.DataFrame, Floats]:
        if "decompose" in asked:
            raise MsltError("The draws of a decomposition are not kept. Use --plot decomposition.")
        measure, sides, settings = _parts(asked)
        comparison = None
        if sides:
            comparison = contrasts.RATIO if "ratio" in asked else contrasts.DIFFERENCE
            comparison = contrasts.EXPLAINED if "adjusted" in asked else comparison
        settings.pop("level", None)
        question = self._question(measure, **settings)
        return draws.labelled_draws(self._data, question, groups, comparison, sides)

    def _inputs(self, asked: Asked) -> list[Input]:
        """Return the files behind an answer: the table's, and any of rewards."""
        rewards = asked.get("rewards")
        if not (isinstance(rewards, str | os.PathLike) and os.path.isfile(rewards)):
            return list(self._data.inputs)
        checksum = hashlib.sha256(Path(rewards).read_bytes()).hexdigest()
        return [*self._data.inputs, Input(os.fspath(rewards), checksum)]

    def _report(
        self,
        path: Path,
        subject: Subject,
        result: pd.DataFrame,
        title: str | None = None,
        commands: Sequence[str] = (),
    ) -> None:
        from mslt.report import page

        if path.suffix.lower() != ".html":
            raise MsltError(f"Cannot write a report to {path}: end its name in .html.")
        origin = page.Origin(__version__, commands, self._inputs(subject.asked))
        with writing.atomic(path, [each.name for each in origin.inputs]) as unfinished:
            unfinished.write_bytes(page.render(subject, result, origin, title).encode())


def _parts(asked: Mapping[str, Any]) -> tuple[str, list[Any], dict[str, Any]]:
    """Split a question into its measure, the groups it compares, and the measure's settings."""
    own = (*_SIDES, "measure", "ratio", "decompose")
    settings = {name: value for name, value in asked.items() if name not in own}
    return asked.get("measure", "expectancy"), [asked[n] for n in _SIDES if n in asked], settings


def answer(table: Any, asked: Asked) -> pd.DataFrame:
    """Put a question, as the flags that were given, to the `LifeTable` method that answers it."""
    measure, sides, settings = _parts(asked)
    if measure in table._data.details:
        return table._data.details[measure]
    if "decompose" in asked:
        return table.decompose(*sides, **settings)
    if "adjusted" in asked:
        return table.explained(*sides, measure=measure, **settings)
    if sides:
        kind = "ratio" if "ratio" in asked else "difference"
        return table.contrast(*sides, kind=kind, measure=measure, **settings)
    return table.measure(measure, **settings)
