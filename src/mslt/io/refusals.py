"""Refusals of a table that lacks a part, with every way in which its columns could supply it."""

from collections.abc import Sequence
from typing import NoReturn

from mslt.errors import MsltError
from mslt.io import clues
from mslt.io.across import spare_numbers
from mslt.io.outline import is_datum
from mslt.io.sheet import Sheet, shortened
from mslt.phrases import command_line, listing


def without_ages(sheet: Sheet) -> NoReturn:
    column, across, values = map(sheet.flag, ("column", "across", "values"))
    likely = [sheet.position(name) for name in sheet.columns[:20] if clues.is_age_grid(sheet, name)]
    name = likely[0] if likely else "NAME"
    advice = [f"Name the ages with {column} {command_line([f'age={name}'])}."]
    if sum(map(is_datum, sheet.columns)) > 1:
        advice.append(f"If the column names are ages, use {across} age {values} PART.")
    if any(map(is_datum, sheet.columns)):
        advice.append(f"If the first row holds values, use {sheet.flag('header')} none.")
    _refuse(sheet, "age", advice)


def without_mortality(sheet: Sheet, groups: Sequence[str], or_moves: bool = False) -> NoReturn:
    """`or_moves` says that the command would also take moves between states."""
    second = f"the exposures in a second file with {sheet.flag('exposure')} FILE."
    if sheet.has("events"):
        named = f"{sheet.flag('column')} exposure=NAME"
        sheet.require("exposure", advice=f"Give {second} Or name them with {named}.")
    spare = spare_numbers(sheet, [str(sheet.find(name)) for name in groups])
    advice = [clues.offers(sheet, spare, has_moves=False)]
    if sum(map(is_datum, spare)) > 1:
        flags = f"{sheet.flag('across')} year {sheet.flag('values')} PART"
        advice.append(f"For several such columns, use {flags}.")
    if "deaths" in advice[0]:
        advice.append(f"For deaths, name the exposures too, or give {second}")
    lacking = "mortality (qx, mx, lx, or deaths and population)"
    if or_moves:
        advice.append("For moves between states, name from and to, or use --across to.")
        lacking += ", nor for from, to and a rate or probability"
    _refuse(sheet, lacking, advice)


def _refuse(sheet: Sheet, lacking: str, advice: Sequence[str]) -> NoReturn:
    raise MsltError(
        f"{sheet.name} has no column for {lacking}. It has: "
        f"{listing(map(shortened, sheet.columns), 30)}. {' '.join(advice).strip()} "
        f"{sheet.pointer()}"
    )
