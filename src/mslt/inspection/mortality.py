"""Commands for a table of mortality or prevalence: the part and the scale of each column."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mslt.inspection import shapes
from mslt.inspection.plans import EXPOSURES, LIFE_TABLE, Plan
from mslt.inspection.shapes import words_of
from mslt.inspection.values import (
    SCALES,
    holding,
    is_counted,
    key_columns,
    spare_columns,
    spoken_of,
    with_counts,
)
from mslt.io import clues, roles
from mslt.io.cells import rough_numbers, texts_of
from mslt.io.matrices import are_counts
from mslt.io.sheet import Sheet
from mslt.io.stacking import VALUE
from mslt.io.totals import cause_columns
from mslt.phrases import fold

MOST_COLUMNS, MOST_SEARCHED = 6, 100
_PREVALENCE = re.compile(r"preval|proportion|share|per ?cent|unhealthy|^(disab|limit)\w*$")
_SAMPLE_SIZE = re.compile(r"survey|sample|respondents")
_PER = re.compile(
    r"(?:per|pour|por|je|auf|x|×|\*) ?(1(?:[ ,.\u202f]?0){2,6})(?!\d)|(‰|per thousand|per mille)"
)


def mortality_plans(sheet: Sheet, plan: Plan) -> Iterator[Plan]:
    healthy = _with_prevalence(sheet, plan)
    kind = "prevalence beside a life table"
    if any(map(sheet.candidates, ("qx", "mx", "rate", "probability", "l"))) or is_counted(sheet):
        if healthy is not None:
            yield _without_loose_ax(sheet, healthy).to("sullivan", kind)
        plan = _with_named_scale(sheet, _without_loose_ax(sheet, plan))
        yield plan.to("rates", "deaths by cause" if cause_columns(sheet) else "a life table")
        if cause_columns(sheet):
            yield plan.adding(measure="death").to("rates", "the share who die of each cause")
    elif pairs := with_counts(sheet, plan, "deaths", "population"):
        for counted in pairs:
            if healthy := _with_prevalence(sheet, counted):
                yield healthy.to("sullivan", kind)
            yield counted.to("rates", "deaths and population")
    elif healthy is not None:
        yield replace(healthy.to("sullivan", "prevalence"), lacks=LIFE_TABLE)
    elif sheet.peek("events", "deaths"):
        yield replace(plan.to("rates", "deaths"), lacks=EXPOSURES)
    elif causes := _with_causes(sheet, plan):
        yield causes.to("rates", "deaths by cause")
    elif sheet.peek("exposure"):
        yield replace(plan.to("rates", "population"), lacks="deaths, whose --exposure this can be")
    else:
        if sheet.peek("dx"):
            yield plan.to("rates", "a life table's deaths")
        yield from _of_unnamed(sheet, plan)


def _without_loose_ax(sheet: Sheet, plan: Plan) -> Plan:
    """Set aside an ax that the table's own Lx does not follow, in years or as a fraction."""
    columns = [sheet.peek(role) for role in ("ax", "l", "L")]
    if None in columns or "ax" in plan.flags or sheet.is_given("ax"):
        return plan
    (ages, ax), (_, alive), (_, lived) = (clues.first_table(sheet, str(name)) for name in columns)
    if not len(ax) == len(alive) == len(lived) > 1:
        return plan
    widths, dying = np.diff(ages), -np.diff(alive)
    years = lived[:-1] - widths * alive[1:]
    miss = np.minimum(*(np.abs(years - dying * ax[:-1] * unit) for unit in (1, widths)))
    if not (miss > widths * (0.05 * dying + 1e-4 * alive[0])).any():
        return plan
    plan = plan.adding(ignore=[sheet.position(str(columns[0]))])
    return plan.noting(str(columns[0]), "", "the table's own Lx does not follow it")


def _with_named_scale(sheet: Sheet, plan: Plan) -> Plan:
    """Scale a qx or mx that is too large, or set it aside where another column will do."""
    named = {
        part: sheet.peek(part, other) for part, other in (("qx", "probability"), ("mx", "rate"))
    }
    scales = {
        column: _scale(sheet, column, part) for part, column in named.items() if column is not None
    }
    if set(scales.values()) <= {1} or is_counted(sheet):
        return plan
    if len(set(scales.values())) == 1:
        return _scaled(plan, max(scales.values()))
    column = max(scales, key=lambda name: scales[name])
    plan = plan.adding(ignore=[sheet.position(column)])
    plan = _scaled(plan, min(scales.values()))
    return plan.noting(column, "", "its values are on another scale")


def _scaled(plan: Plan, per: int) -> Plan:
    return plan if per == 1 else plan.adding(per=per).assuming(f"the values are per {per:,}")


def _scale(sheet: Sheet, column: str, part: str) -> int:
    """Return what the values are out of: as the file says, or as makes them usual for humans."""
    ages, values = clues.first_table(sheet, column)
    most = 1 if part == "qx" else np.where(ages < 90, 1.5, 10)
    possible = [scale for scale in SCALES if (values <= most * scale).all()] or [1]
    if possible[0] == 1 or not len(values):
        return 1
    said = _PER.search(f"{words_of(sheet, column)} {fold(sheet.title)}")
    if said and (stated := int(re.sub(r"\D", "", said[1] or "1000"))) in possible:
        return stated
    if part == "qx" and values[-1] == possible[0]:
        return possible[0]
    old = (ages >= min(60, ages[-1])) & (values > 0)
    usual = 0.0005 + np.exp(-10 + 0.09 * np.minimum(ages[old], 105))
    ratio = np.median(values[old] / usual) if old.any() else 1
    return min(possible, key=lambda scale: abs(np.log(ratio / scale)))


def _with_causes(sheet: Sheet, plan: Plan) -> Plan | None:
    """Take several columns of small counts beside a population for deaths by cause."""
    exposure, spare = sheet.peek("exposure"), spare_columns(sheet)
    if exposure is None or len(spare) < 2 or "across" in plan.flags:
        return None
    values = np.array([rough_numbers(sheet.frame[name]) for name in spare])
    is_small = np.nansum(values) < np.nansum(rough_numbers(sheet.frame[exposure])) / 2
    if not (is_small and are_counts(sheet, values)):
        return None
    for name in spare:
        plan = plan.noting(name, "one cause", "it has small counts beside a population")
    plan = plan.adding(across="cause", values="deaths")
    return plan.assuming("each column of counts is one cause of death, and none is a total")


def _of_unnamed(sheet: Sheet, plan: Plan) -> Iterator[Plan]:
    """Yield the likeliest part of each column that looks like mortality, and then the others."""
    groups = shapes.groups_in(sheet, key_columns(sheet, plan))
    found = [
        (name, _parts(sheet, name))
        for name in spare_columns(sheet)[:MOST_SEARCHED]
        if name not in groups
    ]
    found = [(name, parts) for name, parts in found if parts]
    # A table that is cut short is of less use than one that reaches the oldest age.
    found.sort(key=lambda each: -clues.first_table(sheet, each[0])[0][-1])
    select = [name for name, _ in found]
    if len(select) > 2 and select in ([str(n + k) for n in range(len(select))] for k in (0, 1)):
        # Rates of the first years after selection do not hold for life.
        found = found[-1:]
        plan = plan.assuming(
            "the numbered columns are years since selection, and the last has the ultimate rates "
            "by attained age"
        )
    ranked = [
        (rank, column, *each)
        for column, parts in found[:MOST_COLUMNS]
        for rank, each in enumerate(parts)
    ]
    for _, column, part, why in sorted(ranked, key=lambda each: each[0]):
        own = holding(sheet, plan, column, part, why)
        what = f"{'the cells' if column == VALUE else repr(column)} as {clues.MEANINGS[part]}"
        if part in ("qx", "mx"):
            yield _scaled(own, _scale(sheet, column, part)).to("rates", what)
        elif part in ("lx", "px"):
            yield own.to("rates", what)
        else:
            lacks = EXPOSURES if part == "deaths" else "qx, mx or lx"
            yield replace(own.to("rates", what), lacks=lacks)


def _parts(sheet: Sheet, column: str) -> list[tuple[str, str]]:
    """Return the parts that a column's values allow, each with the reason, likeliest first."""
    ages, values = clues.first_table(sheet, column)
    fits, said = clues.parts_that_fit(values, has_moves=False), spoken_of(sheet, column)
    if fits in (["lx"], ["ex"]):
        is_radix = fits == ["ex"] or said == "lx" or np.log10(values[0]) % 1 == 0
        return [(fits[0], "its values fall with age")] if is_radix else []
    if fits == ["px"]:
        return [("px", "its values start near 1 and fall with age")]
    if said == "deaths" and "deaths" in fits:
        return [("deaths", "the words beside it")]
    old = values[ages >= min(40, ages[0] if len(ages) < 6 else ages[-6])] if fits else values[:0]
    if len(old) < 2 or (np.diff(old) >= 0).mean() < 0.6 or not old[-1] > old[0]:
        return []
    # A life table's deaths rise too, but fall again.
    if old[-3:].max() < np.quantile(old, 0.7):
        return []
    if values[-1] in SCALES and values[-1] == values.max():
        return [("qx", f"it rises with age to exactly {values[-1]:,.0f}")]
    if said in ("qx", "mx"):
        first, why = said, "it rises with age, and the words beside it say so"
    else:
        # In wide age groups, probabilities end near 1.
        first = "mx" if np.diff(ages).max() > 1 else "qx"
        why = "it rises with age, as mortality does"
    # Many who publish probabilities call them rates, but not the other way round.
    other = "mx" if first == "qx" else "qx"
    highest = np.fmax.reduce(rough_numbers(sheet.frame[column]))
    is_open = said != "qx" and (other == "mx" or highest <= _scale(sheet, column, first))
    return [(first, why), *[(other, "it rises with age")] * bool(is_open)]


def _are_widths(sheet: Sheet, column: str) -> bool:
    ages, values = clues.first_table(sheet, column)
    return len(ages) > 1 and bool((values[:-1] == np.diff(ages)).mean() > 0.8)


def _with_prevalence(sheet: Sheet, plan: Plan) -> Plan | None:
    def highest(name: str) -> float:
        return float(np.fmax.reduce(rough_numbers(sheet.frame[name])))

    column = sheet.peek("prevalence")
    spare = [name for name in spare_columns(sheet) if not roles.is_known(name)]
    if column is None:
        called = [name for name in spare if _PREVALENCE.search(words_of(sheet, name))]
        called = [n for n in called if highest(n) <= 100 and len(texts_of(sheet.frame[n])[1]) > 2]
        if not called:
            return None
        column = min(called, key=lambda name: highest(name) > 1)
        plan = plan.naming(sheet, column, "prevalence", "its words, and values that are shares")
        plan = plan.assuming(f"{column!r} is the share who are unhealthy")
    for name in spare:
        if _SAMPLE_SIZE.search(words_of(sheet, name)) and highest(name) % 1 == 0 and name != "n":
            plan = plan.naming(sheet, name, "n", "its words, and whole numbers")
            break
    else:
        if sheet.named("n") and _are_widths(sheet, sheet.named("n")[0]):
            plan = plan.adding(ignore=["n"]).noting("n", "", "it holds widths, not sample sizes")
    return _scaled(plan, 100 if highest(column) > 1 else 1)
