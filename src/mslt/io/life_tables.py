"""A plain life table, or deaths and population, as the moves of one living state."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Bools, Ints
from mslt.errors import MsltError
from mslt.io import mortality
from mslt.io.selection import group_codes
from mslt.io.sheet import Sheet
from mslt.phrases import listing, number

Value = Literal["rate", "probability"]
ALIVE, DEAD = "alive", "dead"


def life_table_moves(
    sheet: Sheet,
    found: dict[str, str],
    value: Value,
    groups: Sequence[str],
    per: float | None,
    close: str | None,
) -> Sheet:
    carried = [sheet.column(name) for name in ("age", *groups, "width") if sheet.has(name)]
    made: dict[str, Any] = {"from": ALIVE, "to": DEAD}
    counted = "deaths" in found and not sheet.is_given(found.get("mx", "mx"))
    is_finished = "qx" in found or ("l" in found and not counted)
    if value == "rate" and (not is_finished or (counted and not sheet.is_given(found["qx"]))):
        return _from_deaths(sheet, found, counted, groups, carried, made, per, close)
    if value == "probability" and found.keys() == {"qx"}:
        group_codes(sheet, groups, ["qx"])
        made[value] = sheet.numbers(found["qx"], per)
        mortality.warn_of_rounding(sheet, found["qx"])
        return sheet.derive(np.arange(len(sheet)), carried, made)

    scale = 1.0 if per is None else options.positive("--per", per)
    if per is not None and not found.keys() & {"qx", "mx"}:
        raise MsltError(
            "--per scales rates or probabilities, but this file has none. Leave it out."
        )
    table = mortality.read_mortality(sheet, groups, "stop" if close == "die" else close, scale)
    source, timing = ("mx", "ax") if value == "rate" else ("qx", "time_in_origin")
    made |= {value: table[source].to_numpy() * scale, timing: table["ax"].to_numpy()}
    return _shortened(
        sheet, table.index.to_numpy(), carried, made, np.isinf(table["width"].to_numpy())
    )


def _from_deaths(
    sheet: Sheet,
    found: dict[str, str],
    counted: bool,
    groups: Sequence[str],
    carried: Sequence[str],
    made: dict[str, Any],
    per: float | None,
    close: str | None,
) -> Sheet:
    """Keep death rates, or deaths and exposure, as they are, but for the empty oldest ages."""
    codes = group_codes(sheet, groups, list(found.values()))
    roles = {"events": "deaths", "exposure": "population"} if counted else {"rate": "mx"}
    columns = {role: sheet.numbers(found[source], per) for role, source in roles.items()}
    for role, source in roles.items():
        sheet.refuse(
            columns[role] < 0, found[source], "is negative. Correct it, or list it in --missing."
        )
    into: Ints = np.arange(len(sheet))
    if close != "stop":
        into = mortality.sparse_top(sheet, codes, sheet.ages(), *columns.values())
    rows = np.unique(into)
    if counted:
        pooled = pd.DataFrame(columns).groupby(into).sum(min_count=1)
        made |= {role: pooled[role].to_numpy() for role in roles}
        if unused := [sheet.find(found[role]) for role in ("qx", "mx") if role in found]:
            sheet.note(
                "rate-source",
                f"Rates were computed from deaths and exposure, not from {listing(unused)}.",
            )
    else:
        made["rate"] = columns["rate"][rows]
        mortality.warn_of_rounding(sheet, found["mx"])
    if "ax" in found:
        made["ax"] = sheet.numbers("ax")[rows]
    return _shortened(sheet, rows, carried, made, np.bincount(into)[rows] > 1)


def _shortened(
    sheet: Sheet, rows: Ints, carried: Sequence[str], made: dict[str, Any], is_open: Bools
) -> Sheet:
    """Return these rows. If older ones were dropped, a label such as 100-104 becomes 100+."""
    ages, column = sheet.ages(), sheet.column("age")
    relabelled = is_open & np.isfinite(ages.end[rows])
    if relabelled.any():
        opened = [f"{number(age)}+" for age in ages.start[rows]]
        made["age"] = np.where(relabelled, opened, sheet.frame[column].to_numpy(object)[rows])
        carried = [name for name in carried if name != column]
    return sheet.derive(rows, carried, made)
