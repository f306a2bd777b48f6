"""Ordinary life tables and death rates, as `--mortality FILE` gives them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslt.errors import MsltError
from mslt.io.sheet import Sheet
from mslt.phrases import listing, number


def read_mortality(sheet: Sheet, by: Sequence[str] = ()) -> pd.DataFrame:
    """Return one row for each group and age, sorted by both.

    The columns are `by`, then `age`, `width`, `qx`, `mx`, `ax`, `deaths` and `population`; the
    index is the row in `sheet`. `qx` and `mx` are both filled in. Where the file gives both, `qx`
    wins except in the last interval, which is open (width inf, `qx` 1, `ax` = 1 / `mx`) unless its
    label has an upper end. `ax` is half the width where not given; `deaths` and `population` may
    be NaN.
    """
    sheet.require("age", *by)
    if not (sheet.has("qx") or sheet.has("mx") or sheet.has("deaths", "population")):
        sheet.require("age", "qx", advice="Give qx, or mx, or deaths and population.")
    ages = sheet.ages()
    sheet.refuse(np.isnan(ages.start), "age", "is not an age. Fill it in.")
    frame = pd.DataFrame({**{name: sheet.values(name) for name in by}, "age": ages.start})
    for role in ("qx", "mx", "ax", "deaths", "population"):
        frame[role] = sheet.numbers(role) if sheet.has(role) else np.nan
        sheet.refuse(frame[role].to_numpy() < 0, role, "is negative. Correct it.")
    sheet.refuse(frame["qx"].to_numpy() > 1, "qx", "is above 1. Give it per person, not per 1,000.")
    repeated = frame.duplicated([*by, "age"]).to_numpy()
    sheet.refuse(
        repeated,
        "age",
        f"appears twice in one group. The file has the columns {listing(sheet.columns, 20)}: "
        "match on those that tell its tables apart, or keep one table.",
    )

    frame["width"] = np.where(np.isfinite(ages.end), ages.end - ages.start, np.inf)
    frame = frame.sort_values([*by, "age"])
    following = (frame.groupby(list(by), observed=True) if by else frame)["age"].shift(-1)
    frame["width"] = (following - frame["age"]).fillna(frame["width"])
    is_open = np.isinf(frame["width"])
    step = frame["width"].mask(is_open, frame["age"].diff().where(lambda gap: gap > 0, 1.0))

    mx = frame["mx"].fillna(frame["deaths"] / frame["population"].where(frame["population"] > 0))
    ax = frame["ax"].fillna(step / 2)
    qx = frame["qx"].fillna((step * mx / (1 + (step - ax) * mx)).clip(upper=1.0))
    last = mx.fillna((-np.log1p(-qx.where(qx < 1)) / step).fillna(1 / ax))
    frame["mx"] = (qx / (step - (step - ax) * qx)).mask(is_open, last)
    frame["qx"], frame["ax"] = qx.mask(is_open, 1.0), ax.mask(is_open, 1 / last)
    for row in frame.index[qx.isna() | (is_open & (last == 0))]:
        raise MsltError(
            f"{sheet.place(row)}: there is no usable mortality at age {number(ages.start[row])}. "
            "Fill it in, or end the table at an earlier age."
        )
    if not sheet.has("ax"):
        sheet.note("Those who die live half of their last age interval (no ax was given).")
    return frame[[*by, "age", "width", "qx", "mx", "ax", "deaths", "population"]]
