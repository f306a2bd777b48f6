"""The age grid of a table, and the rule that closes it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mslt import limits, options
from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.grouping import collapse
from mslt.inputs.states import DEAD
from mslt.io.ages import Ages
from mslt.io.numbers import rounding_unit
from mslt.io.sheet import Sheet
from mslt.io.twelfths import unrounded
from mslt.notes import Note, warn
from mslt.options import AgeRange, Close
from mslt.phrases import listing, number

# Ages typed to three decimals, such as months, still count as an even grid.
WIDTH_TOLERANCE = 2e-3
# No population dies at a mean age above this, but for the few who are already near it.
OLDEST_MEAN_AGE = 110
LONGEST_AT_TOP = 15
# From this age on, too few are alive for the closing to matter much.
SAFE_LAST_AGE = 95
UNUSED_YEARS = 5


@dataclass(frozen=True)
class Grid:
    """The age intervals of a table.

    Attributes
    ----------
    ages, widths : (A,)
        The start and width of each step. The last width is nominal when `close` is "open".
    shown : optional
        The steps whose ages are reported, where a table is computed on finer steps than it shows.
        It begins with 0.
    """

    ages: Floats
    widths: Floats
    close: Close
    shown: Ints | None = None

    @property
    def reported(self) -> Ints:
        return np.arange(len(self.ages)) if self.shown is None else self.shown

    @property
    def end(self) -> float:
        return np.inf if self.close == "open" else float(self.ages[-1] + self.widths[-1])

    @property
    def edges(self) -> Floats:
        """The A + 1 ages that bound the steps, with the nominal end of an open one."""
        return np.append(self.ages, self.ages[-1] + self.widths[-1])

    def meant(self, age: float) -> float:
        """Return the start or end of an interval if `age` is it, rounded: 60.08 for 60 and 1/12."""
        edges = np.append(self.ages[self.reported], self.edges[-1])
        nearest = float(edges[np.abs(edges - age).argmin()])
        is_recurring = abs(round(nearest, 6) - nearest) > 1e-9
        is_rounded = any(abs(round(nearest, digits) - age) < 1e-9 for digits in range(2, 7))
        return nearest if is_recurring and is_rounded else age


def make_grid(
    starts: Floats,
    widths: Floats,
    close: Close | None,
    *,
    is_bounded: bool = False,
    absorbing: Sequence[str] = (DEAD,),
    remedy: str = "",
) -> Grid:
    """Close a table's intervals: the one place where a grid gets its rule.

    By default the table stops if its data say where the last interval ends (`is_bounded`), and is
    open otherwise. A last width that is not finite becomes that of the interval before. `remedy`
    is a method's own advice for a table that nobody leaves.
    """
    limits.check("ages", len(starts))
    rule = close or ("stop" if is_bounded else "open")
    if rule != "stop" and not absorbing:
        raise MsltError(
            "No state is absorbing, so the table never ends and expectancies are infinite. "
            f"{remedy}End it after the last interval with --close stop, or name a state with "
            "--absorbing."
        )
    if not np.isfinite(widths[-1]):
        widths = np.append(widths[:-1], widths[-2] if len(starts) > 1 else 1.0)
    return Grid(starts, widths, rule)


def regular_grid(
    ages: options.AgeRange,
    step: float,
    default: Sequence[float],
    close: Close | None,
    absorbing: Sequence[str],
    remedy: str = "",
) -> Grid:
    """Return equal intervals from `--ages FIRST:LAST`, or from the default range."""
    starts = table_ages(ages, step, default)
    return make_grid(starts, np.full(len(starts), step), close, absorbing=absorbing, remedy=remedy)


def age_range(flag: str, value: Any) -> tuple[float, float]:
    """Read FIRST:LAST, or a pair."""
    ends = value.split(":") if isinstance(value, str) else np.ravel(value).tolist()
    if len(ends) != 2:
        raise MsltError(f"{flag} {value!r} is not understood. Write FIRST:LAST, as in 50:99.")
    return options.finite(flag, ends[0]), options.finite(flag, ends[1])


def read_ages(sheet: Sheet) -> Ages:
    """Read `age`, which may not be blank."""
    ages = unrounded(sheet)
    sheet.refuse(np.isnan(ages.start), "age", "is not an age. Fill it in, or remove the row.")
    return Ages(np.round(ages.start, 9), ages.end)


def read_widths(sheet: Sheet, ages: Ages) -> Floats:
    """Return the width that each row states, in a `width` column or its label; NaN if none."""
    labelled = np.where(np.isfinite(ages.end), ages.end - ages.start, np.nan)
    if not sheet.has("width"):
        return labelled
    widths = sheet.numbers("width")
    sheet.refuse(widths <= 0, "width", "is not above 0. Give the interval's length in years.")
    # A width of 0.08 is as rounded as the ages beside it.
    steps = np.diff(np.unique(ages.start))
    if len(steps) and not rounding_unit(steps.min(keepdims=True).round(8)) > 1e-8:
        is_step = np.abs(widths - steps.min()) <= min(rounding_unit(widths), 0.01) / 2
        widths = np.where(is_step, steps.min(), widths)
    return np.where(np.isnan(widths), labelled, widths)


def grid_of_rows(
    sheet: Sheet,
    rows: Ints,
    ages: Ages,
    stated: Floats,
    close: Close | None,
    absorbing: Sequence[str],
    last_width: float | None = None,
) -> Grid:
    """Build the grid of one group from its `rows`. `stated` comes from `read_widths`."""
    step, examples = collapse([ages.start[rows]])
    starts = ages.start[rows[examples]]
    widths = np.append(np.diff(starts), np.nan)
    last = rows[step == len(starts) - 1]
    widths[-1] = np.fmax.reduce(stated[last])
    wrong = np.abs(stated[rows] - widths[step]) > WIDTH_TOLERANCE
    wrong |= np.isinf(ages.end[rows]) & (step < len(starts) - 1)
    if wrong.any():
        place = int(wrong.argmax())
        raise sheet.error(
            int(rows[place]),
            "age",
            f"should end at {number(starts[step[place]] + widths[step[place]])} to fit the other "
            "rows, but its label or width says otherwise. Add the missing ages, or correct it.",
        )

    if last_width is not None:
        widths[-1] = options.positive("--last-width", last_width)
    is_bounded = bool(np.isfinite(ages.end[last]).any())
    return make_grid(starts, widths, close, is_bounded=is_bounded, absorbing=absorbing)


def describe_grid(grid: Grid, what: str) -> list[Note]:
    """Note the intervals and how the last one ends. `what` is "rates" or "probabilities"."""
    last, width = number(grid.ages[-1]), number(round(grid.widths[-1], 6))
    step = "" if what == "rates" else f", in steps of {width}"
    closing = {
        "open": f"The last interval, {last}+, is open: its {what} hold for ever{step}",
        "die": f"Everyone alive at {last} dies in the last interval, of width {width}",
        "stop": f"The table stops at {number(round(grid.end, 6))}; later years are not counted",
    }
    notes = [Note("closing", f"{closing[grid.close]} (--close {grid.close}).")]
    inner = grid.widths[:-1]
    # A step's probability, unlike a rate, is wrong for a wider step, so there the ends count too.
    beside = np.pad(inner, 1, constant_values=0.0 if step and len(inner) > 2 else np.inf)
    wide = np.flatnonzero(inner > 1.5 * np.maximum(beside[:-2], beside[2:]))
    if len(wide):
        notes.append(
            warn(
                "wide-intervals",
                f"The intervals starting at {listing(grid.ages[wide])} are wider than their "
                "neighbours. If ages are missing there, add their rows.",
            )
        )
    elif len(inner) and np.ptp(inner) > WIDTH_TOLERANCE:
        notes.append(
            Note(
                "interval-widths",
                f"Each interval ends at the next age: widths {listing(np.unique(inner.round(6)))}.",
            )
        )
    return notes


def table_ages(ages: AgeRange, step: float, default: Sequence[float]) -> Floats:
    """Return interval starts from `--ages FIRST:LAST`, or from the default range."""
    first, last = age_range("--ages", default if ages is None else ages)
    steps = (last - first) / step
    if steps < 0 or (ages is not None and abs(steps - round(steps)) > 1e-3):
        raise MsltError(
            f"--ages {number(first)}:{number(last)} must run upwards in whole steps of "
            f"{number(step)}. Give the starts of the first and last intervals."
        )
    size = int(steps + 1e-3) + 1
    limits.check("ages", size)
    return np.round(first + step * np.arange(size), 9)


def too_long(grid: Grid, ages: Floats | float, years: Floats | float) -> tuple[Note, ...]:
    """Warn if the expectancies `years`, at `ages`, are beyond belief."""
    enough = np.maximum(OLDEST_MEAN_AGE - ages, LONGEST_AT_TOP)
    if grid.close != "open" or not np.any(years > enough):
        return ()
    return (
        warn(
            "long-open-interval",
            f"Some expectancies run past age {OLDEST_MEAN_AGE}, because the last interval, "
            f"{number(grid.ages[-1])}+, holds for ever. If that is not meant, add older ages, "
            "or end the count with --until or --close stop.",
        ),
    )


def cut_short(grid: Grid, close: str | None, oldest_seen: float) -> tuple[Note, ...]:
    """Warn if `--ages` stops a model's ageing well inside its data, and `close` was not chosen."""
    last = float(grid.ages[-1])
    if close is not None or grid.close != "open":
        return ()
    if last >= min(SAFE_LAST_AGE, oldest_seen - UNUSED_YEARS):
        return ()
    return (
        warn(
            "ageing-cut-short",
            f"The data go on to age {oldest_seen:.4g}, but in the table nobody grows older than "
            f"{number(last)}, which usually overstates life. Extend --ages and choose the ages to "
            "report with --at, or end the table with --close stop. To keep it, add --close open.",
        ),
    )
