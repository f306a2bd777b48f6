"""Age labels to the start and end of intervals."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mslt.arrays import Bools, Floats

_LABEL = re.compile(r"(-?\d+(?:\.\d+)?)\s*(?:(\+)|[-–]\s*(\d+))?")


@dataclass(frozen=True)
class Ages:
    """Exact ages. `end` is NaN where the label gives none, and inf for an open group (85+)."""

    start: Floats
    end: Floats


def parse_ages(texts: Sequence[str]) -> tuple[Ages, Bools]:
    """Read the distinct labels of one column. Also marks those that are not ages."""
    start, end = np.full((2, len(texts)), np.nan)
    bad = np.zeros(len(texts), dtype=bool)
    for index, text in enumerate(texts):
        match = _LABEL.fullmatch(text.strip())
        bad[index] = match is None and text.strip() != ""
        if match:
            start[index] = float(match[1])
            end[index] = np.inf if match[2] else float(match[3]) + 1 if match[3] else np.nan
    return Ages(start, end), bad
