"""Ordinary life tables and death rates, from whichever of their usual columns a file has."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslt.errors import MsltError
from mslt.io import ax as rules
from mslt.io import life_checks, refusals
from mslt.io.life_rows import COUNTS, MEASURES, life_rows, with_ends, without_sparse_top
from mslt.io.numbers import rounding_unit
from mslt.io.open_interval import open_rate
from mslt.io.sheet import Sheet
from mslt.phrases import listing, number

__all__ = ["COUNTS", "SOURCES", "mortality_roles", "no_mortality", "read_mortality"]

SOURCES = ("qx", "mx", "l", "dx")
# The names that these columns have in tables of moves.
_STAND_INS = {"mx": "rate", "qx": "probability", "deaths": "events", "population": "exposure"}


def mortality_roles(sheet: Sheet) -> dict[str, str]:
    """Return the role under which to read each life-table column that is there and wanted.

    A source of mortality named in `--column` displaces the others.
    """
    found, named = {}, set()
    for role in MEASURES:
        names = [role, *_STAND_INS.get(role, "").split()]
        given = [name for name in names if sheet.is_given(name)]
        named |= {role} if given else set()
        if present := given or [name for name in names if sheet.has(name)]:
            found[role] = present[0]
    unwanted = set() if all(role in found for role in COUNTS) else set(COUNTS)
    if "qx" in named:
        unwanted |= {"l", "L", "dx"} - named
    elif named & {"mx", "deaths", "l", "dx"}:
        # Survivors go with the deaths out of them, and give a meaning to the years that they live.
        kept = {"l", "L", "Tx", "ex"} if named & {"l", "dx", "L"} else set()
        unwanted |= {*SOURCES, "L", "Tx", "ex"} - named - kept
    return {role: name for role, name in found.items() if role not in unwanted}


def read_mortality(
    sheet: Sheet,
    by: Sequence[str] = (),
    close: str | None = None,
    per: float = 1.0,
    extends: bool = True,
) -> pd.DataFrame:
    """Return one row for each group and age, sorted by both.

    The columns are `by`, then `age`, `width`, `qx`, `mx`, `ax`, `deaths` and `population`; the
    index is the row in `sheet`. `qx` and `mx` are both filled in. Where the file gives both, `qx`
    wins except in the last interval, which is open (width inf, `qx` 1, `ax` = 1 / `mx`) unless its
    label has an upper end. `close` overrides that: "open", or "stop" or "die" for an ordinary
    interval. `ax` follows `--ax`, or comes from `Lx`, or is half the width where not given;
    `deaths` and `population` may be NaN. The file's `qx` and `mx` are divided by `per`.

    More columns mark where the table `has_ax`, and where an open interval only `repeats` its own
    `qx` or `is_extended` (see `open_rate`, for `extends` too). `span` is the years of age that a
    row's own rate describes: inf only if it is labelled open, and NaN if it has no such rate.
    A row `is_unusable`, and holds a stand-in, only if the sheet's settings excuse that.
    """
    table = finished_rows(sheet, by, close, per, extends)
    kept = [*(f"by {name}" for name in by), "age", "width", "qx", "mx", "ax", *COUNTS]
    kept += ["has_ax", "repeats", "is_extended", "span", "is_unusable"]
    return table[kept].rename(columns=lambda name: name.removeprefix("by "))


def finished_rows(
    sheet: Sheet, by: Sequence[str], close: str | None, per: float, extends: bool = True
) -> pd.DataFrame:
    """As `read_mortality`, with the columns of `life_rows` too."""
    found = mortality_roles(sheet)
    if not sheet.has("age"):
        refusals.without_ages(sheet)
    sheet.require("age", *by)
    if not found.keys() & {*SOURCES, *COUNTS}:
        refusals.without_mortality(sheet, by)
    if found.keys() & {"qx", "mx", "deaths"} and not ("l" in found or sheet.is_given("dx")):
        found.pop("dx", None)
    rows = life_rows(sheet, by, found, per, close)
    life_checks.refuse_scale(sheet, rows, found)
    if "dx" in found and "l" not in found and not found.keys() & {"qx", "mx", "deaths"}:
        rows["l"] = _survivors_from_deaths(sheet, rows)
    if close not in ("stop", "die") and rows[["qx", "l"]].isna().all(axis=None):
        rows = without_sparse_top(sheet, rows, close)

    later = rows["l"].groupby(rows["group"]).shift(-1)
    later = later.fillna((rows["l"] - rows["dx"]).clip(lower=0).where(rows["is_last"]))
    by_survivors = _survivors_are_finer(sheet, rows, found, later)
    given_qx = rows["qx"]
    if by_survivors:
        given_qx = (1 - later / rows["l"]).mask(rows["l"] == 0, 1.0)
        given_qx = given_qx.mask(rows["is_last"] & rows["qx"].notna()).fillna(rows["qx"])
    mx = rows["mx"].fillna(rows["deaths"] / rows["population"].where(rows["population"] > 0))
    has_no_deaths = rows["is_last"] & ~rows["is_open"] & given_qx.isna() & mx.isna()
    if close == "die":
        given_qx = given_qx.mask(has_no_deaths, 1.0)
    elif by_survivors:
        rows = _without_end_row(sheet, rows, has_no_deaths)
        later, given_qx, mx = later[rows.index], given_qx[rows.index], mx[rows.index]

    step, is_open = rows["step"], rows["is_open"]
    rows["ax"] = _given_ax(sheet, rows, mx, given_qx)
    has_years = rows["ax"].notna() | (rows["L"].notna() & rows["l"].notna())
    ax = _years_of_the_dying(sheet, rows, later, given_qx)
    # Where qx would pass 1, all die, and live 1 / mx years so that the rate still holds.
    if (too_high := given_qx.isna() & ~is_open & (ax * mx > 1)).any():
        ax = ax.mask(too_high, 1 / mx)
        sheet.note(
            "nobody-survives",
            f"In {sheet.name} the death rate at age {listing(rows['age'][too_high].unique())} is "
            "so high for its interval that nobody survives it. If some do, give ax or qx.",
        )
    qx = given_qx.mask(too_high, 1.0).fillna((step * mx / (1 + (step - ax) * mx)).clip(upper=1.0))
    opened = open_rate(sheet, rows, mx, given_qx, qx, by_survivors, extends)
    last = opened["rate"]
    is_unusable = (qx.isna() & ~is_open) | (is_open & ~(last > 0))
    for row in () if sheet.settings.excuses else rows.index[is_unusable]:
        raise MsltError(no_mortality(sheet, row, rows["age"][row]))
    qx, last = qx.mask(is_unusable, 0.0), last.mask(is_unusable, 1.0)
    if "qx" in found:
        life_checks.warn_of_survival(sheet, rows, found["qx"])
    life_checks.warn_of_disagreement(sheet, rows, found, qx, ax)
    if not by_survivors and (found.keys() & {"qx", "mx"}):
        life_checks.warn_of_rounding(sheet, found.get("qx") or found["mx"])
    repeated = -np.log1p(-given_qx.where(given_qx < 1)) / step
    repeats = is_open & np.isclose(last, repeated, 1e-12)
    is_one_step = ~is_open | repeats | ((last == mx) & (given_qx != 1))
    is_open_group = is_open & np.isinf(rows["end"])
    rows = rows.assign(
        has_ax=has_years & ~is_open,
        repeats=repeats,
        is_unusable=is_unusable,
        is_extended=opened["is_extended"],
        span=step.where(is_one_step).mask(is_open_group, np.inf).mask(opened["is_assumed"]),
        width=step.mask(is_open, np.inf),
        mx=(qx / (step - (step - ax) * qx)).mask(is_open, last),
        qx=qx.mask(is_open, 1.0),
        ax=ax.mask(is_open, 1 / last),
    )
    life_checks.compare_with_rows(sheet, rows)
    return rows


def no_mortality(sheet: Sheet, row: int, age: float, whose: str = "", remedy: str = "") -> str:
    return (
        f"{sheet.place(row)}: there is no usable mortality at age {number(age)}{whose}. Fill it "
        f'in, {remedy}or end the table earlier with {sheet.flag("where")} "age<AGE".'
    )


def _survivors_from_deaths(sheet: Sheet, rows: pd.DataFrame) -> pd.Series:
    """Add up dx from each age on. Counts of deaths, often named Dx, have no round sum."""
    for row in rows.index[rows["dx"].isna()]:
        raise sheet.error(row, "dx", "is no number of deaths. Write 0 for none.")
    totals = rows["dx"].groupby(rows["group"]).sum()
    powers = np.log10(totals.where(totals > 0))
    if not sheet.is_given("dx") and not (np.abs(powers - np.round(powers)) < 1e-3).all():
        name, flag = sheet.find("dx"), sheet.flag("column")
        raise MsltError(
            f"{name!r} in {sheet.name} does not add up to a radix such as 100,000. If it counts "
            f"deaths, name their exposure too: {flag} deaths={name},population=NAME. If it follows "
            f"one cohort until all have died, say {flag} dx={name}."
        )
    sheet.note("lx-from-dx", "Survivors are the sum of dx from each age on.")
    return rows["dx"][::-1].groupby(rows["group"]).cumsum()


def _survivors_are_finer(
    sheet: Sheet, rows: pd.DataFrame, found: dict[str, str], later: pd.Series
) -> bool:
    """Say whether to take probabilities from lx, because qx is absent or printed too coarsely."""
    survivors, qx = rows["l"], rows["qx"]
    if survivors.isna().all():
        return False
    if "qx" in found:
        unit, finer = rounding_unit(qx.to_numpy()), rounding_unit(survivors.to_numpy())
        misses = np.abs(survivors * (1 - qx) - later)[~rows["is_last"]]
        agree = not (misses > (survivors * unit + 2 * finer)[misses.index]).any()
        if not (agree and unit > 20 * finer / survivors.max() and unit >= 1e-5):
            return False
    elif rows[["mx", "deaths"]].notna().any(axis=None) and rows["L"].isna().all():
        return False
    for row in rows.index[later > survivors]:
        raise sheet.error(row, "l", "is below the survivors at the next age. Correct one of them.")
    why = ", which has more digits than qx" if "qx" in found else ""
    sheet.note("qx-from-lx", f"Probabilities of dying were worked out from lx{why}.")
    return True


def _without_end_row(sheet: Sheet, rows: pd.DataFrame, only_survivors: pd.Series) -> pd.DataFrame:
    """In a table that stops, a last row with nothing but lx marks the end of the one before."""
    ends = only_survivors & rows["group"].duplicated()
    if not ends.any():
        return rows
    sheet.note(
        "closing",
        f"{sheet.name} gives only the survivors at {listing(rows['age'][ends].unique())}, so the "
        "table ends at that age.",
    )
    return with_ends(rows[~ends], "stop").assign(is_open=rows["is_open"])


def _given_ax(sheet: Sheet, rows: pd.DataFrame, mx: pd.Series, qx: pd.Series) -> pd.Series:
    """Return ax in years, from the rule that `--ax` names or from its column; else NaN."""
    if rules.asked(sheet).rule is not None:
        return rules.by_rule(sheet, rows, mx, qx).mask(rows["is_open"], rows["ax"])
    widths = rows["step"].mask(rows["is_open"], np.inf)
    rates = mx.fillna(qx / rows["step"])
    columns = (each.to_numpy() for each in (rows["ax"], rows["age"], widths, rates))
    ax = pd.Series(rules.in_years(sheet, *columns), rows.index)
    for row in rows.index[ax > widths + 1e-9]:
        raise sheet.error(row, "ax", f"is longer than its interval. {rules.too_long(sheet)}")
    return ax


def _years_of_the_dying(
    sheet: Sheet, rows: pd.DataFrame, later: pd.Series, qx: pd.Series
) -> pd.Series:
    """Return ax in closed intervals: as given, else from Lx, else half the width."""
    step, is_open = rows["step"], rows["is_open"]
    ax = rows["ax"].mask(is_open)
    if ax.isna().all() and rows["L"].notna().any() and rows["l"].notna().any():
        survivors, lived = rows["l"], rows["L"].mask(is_open)
        later = later.mask(rows["is_last"]).fillna(survivors * (1 - qx))
        slack = step * (1e-3 * survivors + rounding_unit(survivors.to_numpy()))
        slack += rounding_unit(lived.to_numpy())
        for row in rows.index[(lived > step * survivors + slack) | (lived < step * later - slack)]:
            raise sheet.error(row, "L", "does not fit the survivors (lx) at this age. Correct it.")
        ax = ((lived - step * later) / (survivors - later).where(survivors > later)).clip(0, step)
        sheet.note(
            "ax-from-lx", "The years lived by those who die (ax) were worked out from lx and Lx."
        )
    elif ax.isna().all():
        sheet.note(
            "no-ax",
            "Those who die live half of their last age interval (no ax was given; "
            f"{sheet.flag('ax')} offers the usual rules).",
        )
    return ax.fillna(step / 2)
