"""What a column's values say about its part, whatever it is called."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mslt.arrays import Floats
from mslt.io import roles
from mslt.io.ages import parse_ages
from mslt.io.cells import rough_numbers, texts_of
from mslt.io.columns import OLDEST
from mslt.io.sheet import Sheet
from mslt.phrases import command_line, listing

MEANINGS = {
    "qx": "probabilities of dying",
    "mx": "death rates",
    "px": "probabilities of surviving",
    "lx": "survivors",
    "ex": "life expectancies, which alone give no table",
    "deaths": "counts of deaths",
    "rate": "rates per year",
    "probability": "probabilities, for mslt probabilities",
    "events": "counts of moves",
}
_AGE_REACHED = re.compile(
    r"[aâ]ge (reached|atteint)|age at (the )?end of (the )?year|age (at|on) 31(st)? dec", re.I
)
_COMMUTATION = re.compile("[DNCMRSAa]x")


def first_table(sheet: Sheet, column: str) -> tuple[Floats, Floats]:
    """Return the ages in order, and the first value that a column has at each."""
    values, age = rough_numbers(sheet.frame[column]), sheet.peek("age")
    if age is not None:
        codes, texts = texts_of(sheet.frame[age])
        starts = parse_ages(texts)[0].start[codes]
    else:
        starts = np.arange(len(values), dtype=float)
    given = ~np.isnan(values + starts)
    starts, rows = np.unique(starts[given], return_index=True)
    return starts, values[given][rows]


def parts_that_fit(values: Floats, has_moves: bool) -> list[str]:
    """Return the parts that one table's values, in order of age, could play: likeliest first."""
    if not len(values) or values.min() < 0:
        return []
    is_count = bool((values % 1 == 0).all()) or values.max() > 100
    if has_moves:
        shares = ["probability"] * bool(values.max() <= 1)
        return ["events", "rate", *shares] if is_count else ["rate", *shares]
    if len(values) > 1 and values[0] > values[-1]:
        falls, is_radix = np.diff(values) <= 0, np.log10(values[0]) % 1 == 0
        if len(values) > 3 and falls[2:].mean() > 0.9 and 1 < values[0] < 100 and not is_radix:
            return ["ex"]
        if values.max() < 1 and np.median(values) > 0.7:
            return ["px"]
        if falls.all():
            return ["lx"]
    if values.max() <= 1:
        return ["qx", "mx"]
    return ["deaths", "qx", "mx"] if is_count else ["mx", "qx"]


def offers(sheet: Sheet, columns: Sequence[str], has_moves: bool) -> str:
    """Word the flags that would give one of these columns a part that its values allow."""
    for column in columns:
        if parts := parts_that_fit(first_table(sheet, column)[1], has_moves):
            name = sheet.position(column) if len(columns) == 1 else "NAME"
            flag = sheet.flag("column")
            choices = (f"{flag} {command_line([f'{p}={name}'])} for {MEANINGS[p]}" for p in parts)
            return f"Say what a column holds: {'; '.join(choices)}."
    return ""


def could_be_ages(sheet: Sheet, column: str) -> bool:
    texts = texts_of(sheet.frame[column])[1]
    ages, bad = parse_ages(texts)
    starts = ages.start[~np.isnan(ages.start)]
    if bad.any() or not len(starts) or starts.min() < 0:
        return False
    return bool(starts.max() <= OLDEST and (starts.max() >= 1 or not starts.any()))


def is_age_grid(sheet: Sheet, column: str) -> bool:
    """Say whether a column's values are a table's ages: several, at steps that change seldom."""
    if not could_be_ages(sheet, column):
        return False
    starts = np.unique(parse_ages(texts_of(sheet.frame[column])[1])[0].start)
    steps = np.diff(starts[~np.isnan(starts)])
    return bool(len(steps) and set(steps.round(6)) <= {0.25, 0.5, 1, 2, 4, 5, 10, 15, 20})


def with_actuarial_aside(sheet: Sheet) -> Sheet:
    """Set aside commutation columns, where N(x) sums D(x). Then a(x) is an annuity."""
    found = {roles.letters_of(name): name for name in sheet.columns if len(name) < 6}
    aside = []
    if {"Dx", "Nx"} <= found.keys() and len(sheet) > 1:
        each, summed = (rough_numbers(sheet.frame[found[name]].iloc[:2]) for name in ("Dx", "Nx"))
        if abs(summed[0] - summed[1] - each[0]) <= 1e-3 * each[0] + 1 < each[0]:
            aside = [name for letters, name in found.items() if _COMMUTATION.fullmatch(letters)]
    if not aside:
        # Beside a small lx, a capital marks the deaths that were counted, not the table's own.
        is_counted = {"Dx", "lx"} <= found.keys()
        return replace(sheet, aside=sheet.aside | {found["Dx"]}) if is_counted else sheet
    sheet.note(
        "unused-columns",
        f"{listing(aside)} in {sheet.name} are actuarial functions, and were not used.",
    )
    return replace(sheet, aside=sheet.aside | set(aside))


def with_qx_from_px(sheet: Sheet) -> Sheet:
    """Take 1 - px for qx where no other column gives mortality. Px may also be a population."""
    column = sheet.peek("px", "npx")
    others = ("qx", "mx", "l", "dx", "rate", "probability", "deaths", "events", "from", "to")
    if column is None or (any(map(sheet.candidates, others)) and not sheet.is_given("px")):
        return sheet
    if not sheet.is_given("px") and (rough_numbers(sheet.frame[column]) > 1).any():
        return sheet
    role = "px" if sheet.peek("px") else "npx"
    surviving = sheet.numbers(role)
    sheet.refuse((surviving < 0) | (surviving > 1), role, "is no probability. Correct it.")
    sheet.note("layout", f"Probabilities of dying are 1 minus {column!r}.")
    # Rounding keeps the digits that were printed, by which their precision is judged.
    frame = sheet.frame.assign(qx=(1 - surviving).round(15))
    chosen = {role: name for role, name in sheet.roles.items() if role != "px"}
    chosen |= {"qx": "qx"} if sheet.is_given("px") else {}
    return replace(sheet, frame=frame, roles=chosen)


def warn_of_rates_that_end_at_1(sheet: Sheet) -> None:
    """A probability of dying is 1 at the last age. A death rate hardly ever is."""
    column = sheet.peek("rate", "mx")
    if column is None or sheet.candidates("to") or sheet.peek("age") is None:
        return
    is_chosen = sheet.is_given("rate") or sheet.is_given("mx")
    if not is_chosen and any(map(sheet.candidates, ("qx", "l", "deaths", "events"))):
        return
    values = first_table(sheet, column)[1]
    if len(values) > 1 and values[-1] == 1 == values.max():
        sheet.warn(
            "rates-end-at-1",
            f"{column!r} in {sheet.name} was read as death rates, but it ends at exactly 1, as "
            f"probabilities of dying do. If it holds those, use {sheet.flag('column')} "
            f"qx={sheet.position(column)}.",
        )


def warn_of_ages_reached(sheet: Sheet) -> None:
    """Some offices count by year of birth, so that age x runs from about x - 1/2 to x + 1/2."""
    if said := _AGE_REACHED.search(f"{sheet.title} {sheet.peek('age')}"):
        sheet.warn(
            "ages-reached",
            f"{sheet.name} says {said[0]!r}, but its ages were read as exact ages. If they are "
            "those reached by the end of the year, each interval starts half a year earlier than "
            "is shown, and life expectancy at birth is about half a year too high.",
        )
