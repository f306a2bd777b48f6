"""A plain life table, or deaths and population, as the moves of one living state."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from mslt import options
from mslt.errors import MsltError
from mslt.io import ax as rules
from mslt.io import life_checks
from mslt.io.life_rows import COUNTS, life_rows, without_sparse_top
from mslt.io.mortality import finished_rows
from mslt.io.open_interval import open_rate
from mslt.io.sheet import Sheet
from mslt.phrases import listing, number

Value = Literal["rate", "probability"]
ALIVE, DEAD = "alive", "dead"
# The column in which bare rates keep the file's ex, until a method has made their table.
PUBLISHED = "published ex"


def life_table_moves(
    sheet: Sheet,
    found: dict[str, str],
    value: Value,
    groups: Sequence[str],
    per: float | None,
    close: str | None,
    blank: str | None = None,
) -> Sheet:
    """Return a sheet of moves. Its values stay on the file's scale."""
    scale = 1.0 if per is None else options.positive("--per", per)
    counted = "deaths" in found and not sheet.is_given(found.get("mx", "mx"))
    is_chosen = any(sheet.is_given(found[role]) for role in found.keys() & {"qx", "l", "L", "dx"})
    has_rates = "mx" in found and not found.keys() & {"qx", "l"}
    if value == "rate" and (counted or has_rates) and not is_chosen:
        if counted and (unused := [sheet.find(found[r]) for r in ("qx", "mx") if r in found]):
            sheet.note(
                "rate-source",
                f"Rates were computed from deaths and exposure, not from {listing(unused)}.",
            )
        wanted = (*(COUNTS if counted else ["mx"]), "ax", "ex")
        found = {role: found[role] for role in wanted if role in found}
        rows = life_rows(sheet, groups, found, scale, close, blank)
        rows = rows if close == "stop" else without_sparse_top(sheet, rows, close)
        return _as_moves(sheet, rows, groups, _bare_rates(sheet, rows, found, per))
    if value == "probability" and found.keys() == {"qx"}:
        rows = life_rows(sheet, groups, found, scale, close, blank)
        return _as_moves(sheet, rows, groups, _bare_probabilities(sheet, rows, found["qx"], per))

    if per is not None and not found.keys() & {"qx", "mx"}:
        raise MsltError(
            "--per scales rates or probabilities, but this file has none. Leave it out."
        )
    rows = finished_rows(sheet, groups, close, scale)
    source, timing = ("mx", "ax") if value == "rate" else ("qx", "time_in_origin")
    made = {value: rows[source] * scale, timing: rows["ax"]}
    return rules.finished(_as_moves(sheet, rows, groups, made))


def _bare_rates(
    sheet: Sheet, rows: pd.DataFrame, found: dict[str, str], per: float | None
) -> dict[str, Any]:
    """Keep death rates, or deaths and exposure, as they are."""
    if "mx" in found:
        made = {"rate": sheet.numbers(found["mx"], per)[rows.index]}
        life_checks.warn_of_rounding(sheet, found["mx"])
    else:
        made = {"events": rows["deaths"].to_numpy(), "exposure": rows["population"].to_numpy()}
    if rules.asked(sheet).rule is not None:
        mx = rows["mx"].fillna(rows["deaths"] / rows["population"].where(rows["population"] > 0))
        made["ax"] = rules.by_rule(sheet, rows, mx, rows["qx"]).to_numpy()
    elif "ax" in found:
        made["ax"] = rows["ax"].to_numpy()
    elif ((rows["age"] == 0) & (rows["step"] == 1)).any():
        sheet.note(
            "no-ax",
            "There is no ax. Published tables follow a rule for it, as with --ax hmd or --ax un.",
        )
    return made | ({PUBLISHED: rows["ex"].to_numpy()} if rows["ex"].notna().any() else {})


def _bare_probabilities(
    sheet: Sheet, rows: pd.DataFrame, role: str, per: float | None
) -> dict[str, Any]:
    """Keep probabilities of dying as they are, but for the years lived in an open group."""
    values, qx = sheet.numbers(role, per)[rows.index], rows["qx"].where(rows["qx"] <= 1)
    life_checks.warn_of_rounding(sheet, role)
    life_checks.warn_of_survival(sheet, rows.assign(qx=qx), role)
    years = pd.Series(np.nan, rows.index)
    if rules.asked(sheet).rule is not None:
        years = rules.by_rule(sheet, rows, rows["mx"], qx)
    unknown = rows["is_open"] & np.isinf(rows["end"]) & ~(rows["qx"] < 1) & ~(rows["qx"] > 1)
    if unknown.any():
        rate = open_rate(sheet, rows.assign(is_open=unknown), rows["mx"], qx, qx, False)["rate"]
        years, values = years.mask(unknown, 1 / rate), np.where(unknown, per or 1.0, values)
    return {"probability": values} | ({"time_in_origin": years} if years.notna().any() else {})


def _as_moves(
    sheet: Sheet, rows: pd.DataFrame, groups: Sequence[str], values: dict[str, Any]
) -> Sheet:
    """Return these rows. If older ones were dropped, a label such as 100-104 becomes 100+."""
    places, column = rows.index.to_numpy(), sheet.column("age")
    carried = [sheet.column(name) for name in ("age", *groups, "width") if sheet.has(name)]
    made = {"from": ALIVE, "to": DEAD} | {name: np.asarray(v) for name, v in values.items()}
    is_open = (rows["is_open"] | np.isinf(rows["end"])).to_numpy()
    if (relabelled := is_open & np.isfinite(sheet.ages().end[places])).any():
        opened = [f"{number(age)}+" for age in rows["age"]]
        made["age"] = np.where(relabelled, opened, sheet.frame[column].to_numpy(object)[places])
        carried.remove(column)
    if len(rows) < len(sheet) and not sheet.has("width"):
        # The last row's width was shown by a row that is now left out.
        made["width"] = rows["step"].to_numpy()
    return sheet.derive(places, carried, made)
