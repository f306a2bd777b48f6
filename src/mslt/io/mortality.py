"""Ordinary life tables and death rates, from whichever of their usual columns a file has."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.io import roles
from mslt.io.ages import Ages
from mslt.io.numbers import rounding_unit
from mslt.io.selection import refuse_repeats
from mslt.io.sheet import Sheet
from mslt.phrases import listing, number

# From this age on, a population may be too small to have a death every year.
SPARSE_AGE = 90
CENTENARIAN = 100
# Rates printed this coarsely round the mortality of the young to 0.
COARSE = 1e-3
# A rebuilt life expectancy further than this from the file's own, in years, gets a warning.
EXPECTANCY_TOLERANCE = 0.1
COUNTS = ("deaths", "population")
SOURCES = ("qx", "mx", "l")
# The names that these columns have in tables of moves.
_STAND_INS = {"mx": "rate", "qx": "probability", "deaths": "events", "population": "exposure"}
_MEASURES = (*roles.LIFE_TABLE, *COUNTS)


def mortality_roles(sheet: Sheet) -> dict[str, str]:
    """Return the role under which to read each life-table column that is there and wanted.

    A source of mortality named in `--column` displaces the others.
    """
    found, named = {}, set()
    for role in _MEASURES:
        names = [role, *_STAND_INS.get(role, "").split()]
        given = [name for name in names if sheet.is_given(name)]
        named |= {role} if given else set()
        if present := given or [name for name in names if sheet.has(name)]:
            found[role] = present[0]
    if not all(role in found for role in COUNTS):
        found = {role: name for role, name in found.items() if role not in COUNTS}
    if "qx" in named:
        return {
            role: name for role, name in found.items() if role in named or role not in ("l", "L")
        }
    if named & {"mx", "deaths", "l"}:
        rivals = {*SOURCES, *(() if "l" in named else ("L", "Tx", "ex"))} - named
        return {role: name for role, name in found.items() if role not in rivals}
    return found


def read_mortality(
    sheet: Sheet, by: Sequence[str] = (), close: str | None = None, per: float = 1.0
) -> pd.DataFrame:
    """Return one row for each group and age, sorted by both.

    The columns are `by`, then `age`, `width`, `qx`, `mx`, `ax`, `deaths` and `population`; the
    index is the row in `sheet`. `qx` and `mx` are both filled in. Where the file gives both, `qx`
    wins except in the last interval, which is open (width inf, `qx` 1, `ax` = 1 / `mx`) unless its
    label has an upper end. `close` overrides that: "open", or "stop" for an ordinary interval.
    `ax` comes from `Lx` or is half the width where not given; `deaths` and `population` may be NaN.
    The file's `qx` and `mx` are divided by `per`. Two more columns mark where the file `has_ax`,
    and where an open interval only `repeats` its own `qx`.
    """
    found = mortality_roles(sheet)
    frame, ages = _rows(sheet, by, found, per)
    if close != "stop" and "qx" not in found and "l" not in found:
        frame = _without_empty_top(sheet, frame, ages)
    group = frame["group"]
    gap = frame["age"].groupby(group).shift(-1) - frame["age"]
    stated = pd.Series(ages.end - ages.start)[frame.index]
    misfit = pd.Series(np.abs(gap - stated) > 2e-3).reindex(range(len(sheet)), fill_value=False)
    sheet.refuse(
        misfit.to_numpy(), "age", "does not end where the next age starts. Add the missing ages."
    )
    is_open = gap.isna() & ((close == "open") | ((close != "stop") & ~np.isfinite(stated)))
    step = gap.fillna(stated[np.isfinite(stated)])
    if close == "stop" and sheet.has("width"):
        widths = pd.Series(sheet.numbers("width"))
        step = step.fillna(widths[widths > 0])
    step = step.fillna(gap.groupby(group).shift()).fillna(1.0)

    survivors, later = frame["l"], frame["l"].groupby(group).shift(-1)
    by_survivors = _survivors_are_finer(sheet, frame, later)
    given_qx = frame["qx"]
    if by_survivors:
        given_qx = (1 - later / survivors).mask(survivors == 0, 1.0).fillna(given_qx)
    mx = frame["mx"].fillna(frame["deaths"] / frame["population"].where(frame["population"] > 0))
    ax = _years_of_the_dying(sheet, frame, step, later, given_qx, is_open)
    # Where qx would pass 1, all die, and live 1 / mx years so that the rate still holds.
    if (too_high := given_qx.isna() & ~is_open & (ax * mx > 1)).any():
        ax = ax.mask(too_high, 1 / mx)
        sheet.note(
            "nobody-survives",
            f"In {sheet.name} the death rate at age {listing(frame['age'][too_high].unique())} is "
            "so high for its interval that nobody survives it. If some do, give ax or qx.",
        )
    qx = given_qx.mask(too_high, 1.0).fillna((step * mx / (1 + (step - ax) * mx)).clip(upper=1.0))
    last = _open_rate(sheet, frame, mx, given_qx, step, is_open, by_survivors)
    for row in frame.index[(qx.isna() & ~is_open) | (is_open & ~(last > 0))]:
        raise MsltError(
            f"{sheet.place(row)}: there is no usable mortality at age {number(ages.start[row])}. "
            f'Fill it in, or end the table earlier with {sheet.flag("where")} "age<AGE".'
        )
    has_years = frame["ax"].notna() | (frame["L"].notna() & frame["l"].notna())
    frame["has_ax"] = has_years & ~is_open
    frame["repeats"] = is_open & np.isclose(
        last, -np.log1p(-given_qx.where(given_qx < 1)) / step, 1e-12
    )
    frame["width"] = step.mask(is_open, np.inf)
    frame["mx"] = (qx / (step - (step - ax) * qx)).mask(is_open, last)
    frame["qx"], frame["ax"] = qx.mask(is_open, 1.0), ax.mask(is_open, 1 / last)
    if not by_survivors and (found.keys() & {"qx", "mx"}):
        warn_of_rounding(sheet, found.get("qx") or found["mx"])
    if is_open.any():
        _compare_expectancy(sheet, frame)
    kept = [*(f"by {name}" for name in by), "age", "width", "qx", "mx", "ax", *COUNTS]
    kept += ["has_ax", "repeats"]
    return frame[kept].rename(columns=lambda name: name.removeprefix("by "))


def sparse_top(
    sheet: Sheet, groups: Ints, ages: Ages, deaths: Floats, exposure: Floats | None = None
) -> Ints:
    """Return the row that each row is merged into: itself, unless it lies past the last death.

    An open interval needs deaths, and the oldest ages of a download often have none, or have
    nobody at risk. `deaths` are rates where there is no `exposure`.
    """
    rows = pd.DataFrame({"group": groups, "age": ages.start})
    if exposure is None:
        hole = np.isnan(deaths) & (ages.start >= CENTENARIAN)
    else:
        hole = (exposure == 0) & (ages.start >= SPARSE_AGE)
    first_hole = rows["age"].where(hole, np.inf).groupby(groups).transform("min")
    tops = rows[(deaths > 0) & (rows["age"] < first_hole)].groupby("group")["age"].idxmax()
    top = tops.reindex(groups, fill_value=-1).to_numpy()
    oldest = rows.groupby("group")["age"].transform("idxmax").to_numpy()
    merged = (top >= 0) & (ages.start[top] >= SPARSE_AGE) & (ages.start > ages.start[top])
    merged &= ~np.isfinite(ages.end[oldest])
    if merged.any():
        sheet.note(
            "open-interval-pooled",
            f"Some of the oldest ages in {sheet.name} have no deaths or no data, so the open "
            f"interval starts before them, at {listing(np.unique(ages.start[top[merged]]))}."
            + ("" if exposure is None else " Later deaths and exposure were pooled into it."),
        )
    return np.where(merged, top, np.arange(len(groups)))


def warn_of_rounding(sheet: Sheet, role: str) -> None:
    values = sheet.numbers(role)
    small = values[values > 0]
    if (values == 0).sum() > 1 and len(small) > 5 and small.min() == rounding_unit(small) == COARSE:
        sheet.warn(
            "rounded-mortality",
            f"{sheet.column(role)!r} in {sheet.name} is rounded to {COARSE:g}, and is 0 at "
            "some ages, so the result is rough. Use lx and Lx if you have them.",
        )


def _rows(
    sheet: Sheet, by: Sequence[str], found: dict[str, str], per: float
) -> tuple[pd.DataFrame, Ages]:
    """Read and check every column, with NaN for those absent, and sort by group and age."""
    sheet.require("age", *by)
    if not found.keys() & {*SOURCES, *COUNTS}:
        sheet.require(
            "age",
            "qx",
            advice="Give qx, mx, lx, or deaths and population. Name one with "
            f"{sheet.flag('column')} qx=NAME, or add exposures with {sheet.flag('exposure')} FILE.",
        )
    ages = sheet.ages()
    sheet.refuse(np.isnan(ages.start), "age", "is not an age. Fill it in.")
    frame = pd.DataFrame({"age": ages.start, "group": 0})
    for name in by:
        frame[f"by {name}"] = sheet.values(name, covariate=False)
        sheet.refuse(frame[f"by {name}"].isna().to_numpy(), name, "is no group. Fill it in.")
    if by:
        frame["group"] = frame.groupby([f"by {name}" for name in by], observed=True).ngroup()
    refuse_repeats(sheet, [frame["group"], ages.start], ["age", *by, *found.values()], "age")
    for role in _MEASURES:
        frame[role] = np.nan
        if role in found and role != "dx":
            scale = per if role in ("qx", "mx") else 1.0
            frame[role] = sheet.numbers(found[role], scale) / scale
            sheet.refuse(frame[role].to_numpy() < 0, found[role], "is negative. Correct it.")
    scale_it = f"Give it per person; for rates or probabilities, {sheet.flag('per')} 1000 does so."
    if "qx" in found:
        sheet.refuse(frame["qx"].to_numpy() > 1, found["qx"], f"is above 1. {scale_it}")
    if "mx" in found:
        too_high = (frame["mx"] > 3) & (frame["age"] < SPARSE_AGE)
        sheet.refuse(too_high.to_numpy(), found["mx"], f"is too high for a death rate. {scale_it}")
    return frame.sort_values(["group", "age"]), ages


def _without_empty_top(sheet: Sheet, frame: pd.DataFrame, ages: Ages) -> pd.DataFrame:
    rows = frame.sort_index()
    given = rows[["mx"] if rows["mx"].notna().any() else list(COUNTS)]
    into = sparse_top(sheet, rows["group"].to_numpy(), ages, *given.to_numpy().T)
    pooled = rows[list(COUNTS)].groupby(into).sum(min_count=1)
    ages.end[into[into != rows.index]] = np.inf
    return frame[frame.index.isin(pooled.index)].assign(**dict(pooled.items()))


def _survivors_are_finer(sheet: Sheet, frame: pd.DataFrame, later: pd.Series) -> bool:
    """Say whether to take probabilities from lx, because qx is absent or printed too coarsely."""
    survivors, qx = frame["l"], frame["qx"]
    if survivors.isna().all():
        return False
    if qx.notna().any():
        unit, finer = rounding_unit(qx.to_numpy()), rounding_unit(survivors.to_numpy())
        agree = not (np.abs(survivors * (1 - qx) - later) > survivors * unit + 2 * finer).any()
        if not (agree and unit > 20 * finer / survivors.max() and unit >= 1e-5):
            return False
    elif frame[["mx", "deaths"]].notna().any(axis=None) and frame["L"].isna().all():
        return False
    for row in frame.index[later > survivors]:
        raise sheet.error(row, "l", "is below the survivors at the next age. Correct one of them.")
    why = "" if qx.isna().all() else ", which has more digits than qx"
    sheet.note("qx-from-lx", f"Probabilities of dying were worked out from lx{why}.")
    return True


def _years_of_the_dying(
    sheet: Sheet,
    frame: pd.DataFrame,
    step: pd.Series,
    later: pd.Series,
    qx: pd.Series,
    is_open: pd.Series,
) -> pd.Series:
    """Return ax in closed intervals: as given, else from Lx, else half the width."""
    ax = frame["ax"].mask(is_open)
    for row in frame.index[ax > step + 1e-9]:
        raise sheet.error(row, "ax", "is longer than its interval. Give years within it.")
    if frame["ax"].isna().all() and frame["L"].notna().any() and frame["l"].notna().any():
        survivors, lived = frame["l"], frame["L"].mask(is_open)
        later = later.fillna(survivors * (1 - qx))
        slack = step * (1e-3 * survivors + rounding_unit(survivors.to_numpy()))
        slack += rounding_unit(lived.to_numpy())
        for row in frame.index[(lived > step * survivors + slack) | (lived < step * later - slack)]:
            raise sheet.error(row, "L", "does not fit the survivors (lx) at this age. Correct it.")
        ax = ((lived - step * later) / (survivors - later).where(survivors > later)).clip(0, step)
        sheet.note(
            "ax-from-lx", "The years lived by those who die (ax) were worked out from lx and Lx."
        )
    elif frame["ax"].isna().all():
        sheet.note("no-ax", "Those who die live half of their last age interval (no ax was given).")
    return ax.fillna(step / 2)


def _open_rate(
    sheet: Sheet,
    frame: pd.DataFrame,
    mx: pd.Series,
    qx: pd.Series,
    step: pd.Series,
    is_open: pd.Series,
    by_survivors: bool,
) -> pd.Series:
    """Return the death rate of the open interval, from the best column that gives it."""

    def over(years: pd.Series) -> pd.Series:
        return 1 / years.where(years > 0)

    # Where qx is below 1, the table was cut short and mx is that of one interval alone.
    whole = ~(qx < 1)
    left = over(frame["Tx"].fillna(frame["L"].where(whole)) / frame["l"])
    expected = over(frame["ex"])
    sources = {
        "lx and the years left to them": left.where(~whole | by_survivors),
        "ex": expected.where(~whole),
        "": mx,
        "the years left to its survivors": left.fillna(expected),
        "its qx, as a constant rate": -np.log1p(-qx.where(qx < 1)) / step,
        "its ax": over(frame["ax"]),
        "half the width of the interval before, for want of mx, Lx or ex": (2 / step).where(
            qx == 1
        ),
    }
    rate = pd.Series(np.nan, index=frame.index)
    for source, values in sources.items():
        if source and (is_open & rate.isna() & values.notna()).any():
            sheet.note(
                "open-interval-rate",
                f"Life expectancy in the open interval was taken from {source}.",
            )
        rate = rate.fillna(values)
    return rate


def _compare_expectancy(sheet: Sheet, frame: pd.DataFrame) -> None:
    """Check the table as it was understood against the file's own ex, at each first age."""
    group, qx = frame["group"], frame["qx"]
    published = frame["ex"][~group.duplicated()].set_axis(group.unique()).dropna()
    if published.empty:
        return
    alive = (1 - qx).groupby(group).cumprod().groupby(group).shift(fill_value=1.0)
    lived = alive * (frame["width"].where(qx < 1, 0.0) * (1 - qx) + frame["ax"] * qx)
    miss = float((lived.groupby(group).sum() - published).abs().max())

    if miss > EXPECTANCY_TOLERANCE:
        sheet.warn(
            "published-expectancy",
            f"Life expectancy at the first age is up to {miss:.2f} years from the ex in "
            f"{sheet.name}. Check that its columns belong together, and that no ages are missing.",
        )
    else:
        sheet.note(
            "published-expectancy",
            f"Life expectancy at the first age is within {miss:.3f} years of the ex in "
            f"{sheet.name}.",
        )
