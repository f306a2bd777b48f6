"""The calendar time that the groups of a table stand for, and the birth years of `--cohort`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mslt import options
from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.notes import Note
from mslt.phrases import fold, listing, number

_SPAN = re.compile(r"(\d{4}(?:\.\d+)?)(?:\s*[-–/]\s*(\d{4}))?")


@dataclass(frozen=True)
class Periods:
    """P periods, end to end.

    Attributes
    ----------
    order : (P,)
        The place of each among the labels that were read.
    edges : (P + 1,)
    middle
        The time that the last period's rates stand for.
    doubt
        A warning, if the labels leave years out.
    """

    order: Ints
    edges: Floats
    middle: float
    doubt: Note | None = None


def read_periods(name: str, labels: Sequence[Any]) -> Periods:
    """Read labels such as 2010 or 2010-2014. A year alone lasts until the next that is given."""
    spans = []
    for label in labels:
        found = _SPAN.fullmatch(number(label).strip())
        if found is None or float(found[2] or found[1]) < float(found[1]):
            raise MsltError(
                f"--cohort cannot place {name}={number(label)} in time. Write years as 2010, or as "
                "2010-2014, or leave those rows out with --where."
            )
        spans.append((float(found[1]), float(found[2] or "nan") + 1))
    order = np.lexsort(np.array(spans).T[::-1])
    starts, ends = np.array(spans)[order].T
    steps = np.diff(starts)
    if (steps == 0).any():
        raise MsltError(
            f"--cohort finds two tables that start in {number(starts[np.argmin(steps)])}. Keep one "
            "with --where."
        )
    # mslt's own periods are labelled by their start, and leave no year out.
    lengths = np.append(steps, steps[-1] if len(steps) else 1.0)
    stated = np.where(np.isnan(ends), starts + (lengths if fold(name) == "period" else 1), ends)
    ends, doubt = np.where(np.isnan(ends), starts + lengths, ends), None
    if (skipped := starts[1:] > stated[:-1] + 1e-9).any():
        doubt = Note(
            "cohort-years-skipped",
            f"The data skip the years after {listing(np.asarray(labels)[order][:-1][skipped])}. "
            "For cohorts, a single year's rates hold until the next year that is given, and two "
            "spans share the years between them. Label rows with the years that they stand for, "
            "as in 2010-2014.",
            "warning",
        )
    edges = np.concatenate([starts[:1], (ends[:-1] + starts[1:]) / 2, ends[-1:]])
    return Periods(order, edges, float(starts[-1] + ends[-1]) / 2, doubt)


def read_births(given: options.Names) -> list[int]:
    """Read years of birth, such as 1900,1910 or 1900:1910."""
    births: set[int] = set()
    for text in options.names(given):
        found = re.fullmatch(r"(\d{4})(?:\.0)?(?::(\d{4}))?", text)
        if found is None or int(found[2] or found[1]) < int(found[1]):
            raise MsltError(
                f"--cohort needs years of birth, as in 1900,1910 or 1900:1910, but got {text!r}."
            )
        births.update(range(int(found[1]), int(found[2] or found[1]) + 1))
    if not births:
        raise MsltError("--cohort names no year of birth. Give some, as in 1900,1910.")
    return sorted(births)
