"""HTML from templates. Everything is escaped, so users' labels stay text."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from mslt.notes import Note
from mslt.phrases import printable
from mslt.report import notices, text
from mslt.report.labels import heading


def fill(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


def preview(title: str, frame: pd.DataFrame, notes: Iterable[Note]) -> str:
    """Return a result for a notebook."""
    return fill(
        "preview.html", title=title, columns=text.columns(frame), notes=notices.arranged(notes)
    )


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("mslt.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"printable": printable, "heading": heading}
    return environment
