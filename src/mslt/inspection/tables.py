"""Commands for a table by age: which columns hold its values, and on what scale."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.inspection import shapes
from mslt.inspection.plans import EXPOSURES, LIFE_TABLE, Plan, Source
from mslt.inspection.shapes import words_of
from mslt.io import across, clues, roles
from mslt.io.cells import rough_numbers, row_codes, texts_of
from mslt.io.layouts import SUM_ROUNDING, as_moves, column_of_moves, split_moves
from mslt.io.life_tables import Value
from mslt.io.matrices import are_counts, with_row_labels
from mslt.io.move_names import moves_named
from mslt.io.sheet import Sheet
from mslt.io.stacking import VALUE
from mslt.io.totals import cause_columns
from mslt.phrases import fold

MOST_COLUMNS, MOST_SEARCHED = 6, 100
SCALES = (1, 100, 1000, 10_000, 100_000, 1_000_000)
_COMMANDS = {"rate": "rates", "probability": "probabilities"}
_KINDS = {"rate": "transition rates", "probability": "transition probabilities"}
# What a name, a heading or a title says that values are. The first that fits is taken.
_WORDS = {
    part: re.compile(words)
    for part, words in {
        "qx": r"\bn?q\(?[xy]?\b|qx|prob|quotient|wahrscheinlich|sterftekans",
        "mx": r"\bn?m\(?x\b|\bmu\b|rate|taux|tasa|ziffer|hazard",
        "lx": r"surviv|überlebende|superviv",
        "deaths": r"death|d[ée]c[èe]s|gestorben|sterbef|defunc|decessi|died|dead|\bd[xt]?\b|event",
        "population": r"pop|expos|bev[öo]lk|pobla|risk|person.?y|\b[enp]x?\b|\by\b",
    }.items()
}
_PREVALENCE = re.compile(r"preval|proportion|share|per ?cent|unhealthy|^(disab|limit)\w*$")
_SAMPLE_SIZE = re.compile(r"survey|sample|respondents")
_PARITY = re.compile(r"(?:parity)? ?(\d{1,2})(?:\+|p|plus)?")
_PER = re.compile(
    r"(?:per|pour|por|je|auf|x|×|\*) ?(1(?:[ ,.\u202f]?0){2,6})(?!\d)|(‰|per thousand|per mille)"
)


def has_values(sheet: Sheet) -> bool:
    """Say whether names, or a matrix's labels, already show which columns hold the values."""
    named = any(map(sheet.candidates, ("rate", "probability", "l", "prevalence")))
    return named or _is_counted(sheet) or _is_wide(sheet)


def table_plans(source: Source, plan: Plan) -> Iterator[Sequence[Plan]]:
    """Yield readings of the file, likeliest first. Each is a plan, then others to fall back on."""
    plan = shapes.with_periods(source.read(plan), plan)
    if not has_values(source.read(plan)) or not source.read(plan).candidates("age"):
        plan = shapes.running_across(source.read(plan), plan)
    plan = shapes.with_ages(source.read(plan), plan)
    sheet = source.read(plan)
    if not _is_wide(sheet) and not any(map(sheet.candidates, ("qx", "l", "prevalence"))):
        plan = shapes.with_moves(sheet, plan)
        sheet = source.read(plan)
    if _is_wide(sheet) or column_of_moves(sheet) or (sheet.peek("from") and sheet.peek("to")):
        plans = _of_moves(sheet, plan)
    else:
        plans = _of_mortality(sheet, plan) if sheet.peek("age") else iter(())
    for each in plans:
        sheet = source.read(each)
        whole, *one = (_with_ending(source, plan) for plan in _grouped(sheet, each))
        some = whole.adding(keep_going=True).assuming("a group that gives no table may be blank")
        yield [whole, *_mended(sheet, whole), *[some] * bool(one), *one]


def _mended(sheet: Sheet, plan: Plan) -> Iterator[Plan]:
    """Yield the plan with the usual remedies for what would stop it."""
    if plan.command == "durations":
        rule = "a cell without data is like that at the nearest duration"
        yield plan.adding(sparse="nearest").assuming(rule)
    elif plan.flags.get("absorbing") == "none":
        yield plan.adding(blank="zero").assuming("a blank is 0")
    elif plan.command == "rates" and "per" not in plan.flags:
        rate = sheet.peek("rate")
        if rate and np.nanmedian([0, *rough_numbers(sheet.frame[rate])]) < 0.5:
            yield plan.adding(per=1).assuming("the highest rates are meant as they stand")


def _is_counted(sheet: Sheet) -> bool:
    return bool(sheet.peek("events", "deaths") and sheet.peek("exposure"))


def _is_wide(sheet: Sheet) -> bool:
    if sheet.candidates("from") and sheet.candidates("to"):
        return False
    return bool(moves_named(sheet.columns)[0] or across.find_states(with_row_labels(sheet), ()))


def _keys(sheet: Sheet, plan: Plan) -> list[str]:
    found = [sheet.peek(role) for role in ("age", "duration", "from", "to")]
    if (sheet.peek("start") and sheet.peek("L")) or plan.command == "sullivan":
        found += [sheet.peek("start"), sheet.peek("state")]
    if not (sheet.peek("from") and sheet.peek("to")):
        found += [across.find_states(sheet, ()), column_of_moves(sheet), *cause_columns(sheet)]
    return [name for name in found if name]


def _grouped(sheet: Sheet, plan: Plan) -> Iterator[Plan]:
    value = sheet.peek("qx", "mx", "rate", "probability", "l", "events")
    return shapes.by_groups(sheet, plan, shapes.groups_in(sheet, _keys(sheet, plan)), value)


def _spare(sheet: Sheet) -> list[str]:
    """Return the columns of numbers that could be the values."""
    taken = [*filter(None, map(sheet.peek, ("age", "from", "to")))]
    return [
        name
        for name in across.spare_numbers(sheet, taken) or [*sheet.named(VALUE)]
        if not roles.is_uncertainty(name) and np.isfinite(rough_numbers(sheet.frame[name])).any()
    ]


def _holding(sheet: Sheet, plan: Plan, column: str, part: str, why: str) -> Plan:
    if column == VALUE and "values" not in plan.flags and not sheet.named(part):
        return plan.adding(values=part).noting(column, part, why)
    return plan.naming(sheet, column, part, why)


def _of_moves(sheet: Sheet, plan: Plan) -> Iterator[Plan]:
    if _is_wide(sheet):
        yield from _of_wide_moves(sheet, plan)
        return
    if _is_counted(sheet):
        yield _for_value(sheet, plan, "rate", "events and exposure for each move")
        return
    named = sheet.peek("probability", "rate")
    for counted in () if named else _with_counts(sheet, plan, "events", "exposure"):
        yield _for_value(sheet, counted, "rate", "events and exposure for each move")
    sheet = split_moves(sheet) or sheet
    origins = [name for name in _keys(sheet, plan) if name != sheet.peek("to")]
    origins += shapes.groups_in(sheet, _keys(sheet, plan))
    for column in [named] if named else [n for n in _spare(sheet) if n not in origins][:3]:
        values = np.nan_to_num(rough_numbers(sheet.frame[column]))
        total = _common_sum(np.bincount(row_codes(sheet.frame, origins), values).astype(float))
        if named:
            is_probability = named == sheet.peek("probability")
            value: Value = "probability" if is_probability or total else "rate"
            yield _for_value(sheet, plan.adding(per=total if total != 1 else None), value)
        elif total:
            own = _holding(sheet, plan, column, "probability", f"each origin's sum is {total}")
            yield _for_value(sheet, own.adding(per=total if total != 1 else None), "probability")
        elif (values % 1 != 0).any():
            for value in _likelier(sheet, column):
                own = _holding(sheet, plan, column, value, "it has a number for each move")
                yield _for_value(sheet, own.assuming(f"{column!r} holds {_KINDS[value]}"), value)


def _of_wide_moves(sheet: Sheet, plan: Plan) -> Iterator[Plan]:
    named = moves_named(sheet.columns)[0]
    if named:
        values = np.nan_to_num([rough_numbers(sheet.frame[name]) for name in named])
        origins = np.array([move.origin for move in named.values()])
        sums = [np.ravel([values[origins == origin].sum(axis=0) for origin in set(origins)])]
    else:
        sheet = with_row_labels(sheet)
        labels = str(across.find_states(sheet, ()))
        states = across.state_labels(sheet, labels, across.spare_numbers(sheet, [labels]))
        values = np.nan_to_num(
            [rough_numbers(sheet.frame[n]) for n in states if fold(n) != "total"]
        )
        tables = row_codes(sheet.frame, [*filter(None, [sheet.peek("age")])])
        sums = [values.sum(axis=0), np.ravel([np.bincount(tables, each) for each in values])]
    kinds = [move.kind for move in named.values() if move.kind]
    if not named and are_counts(sheet, values):
        yield _for_value(sheet, plan, "rate", "events and exposure for each move")
    elif total := next(filter(None, map(_common_sum, sums)), None):
        yield _for_value(sheet, plan.adding(per=total if total != 1 else None), "probability")
    elif kinds or (values < 0).any():
        for kind in dict.fromkeys(kinds or ["rate"]):
            yield _for_value(sheet, plan, "rate" if kind == "rate" else "probability")
    else:
        for value in _likelier(sheet, ""):
            yield _for_value(sheet, plan.assuming(f"the cells are {_KINDS[value]}"), value)


def _common_sum(sums: Floats) -> int | None:
    """Return 1, 100 or 1000 if that is what all add up to, but for those that are empty."""
    sums = sums[sums != 0]
    fits = (each for each in SCALES[:3] if (np.abs(sums / each - 1) <= 4 * SUM_ROUNDING).all())
    return next(fits, None) if len(sums) else None


def _likelier(sheet: Sheet, column: str) -> tuple[Value, Value]:
    return ("probability", "rate") if _said(sheet, column) == "qx" else ("rate", "probability")


def _for_value(sheet: Sheet, plan: Plan, value: Value, kind: str = "") -> Plan:
    if sheet.peek("duration"):
        return plan.to("durations", f"{kind or _KINDS[value]}, by age and duration")
    return plan.to(_COMMANDS[value], kind or _KINDS[value])


def _with_ending(source: Source, plan: Plan) -> Plan:
    """Name the absorbing states where several are never left, or stop the table if none is."""
    if plan.command not in (*_COMMANDS.values(), "durations"):
        return plan
    try:
        sheet = source.read(plan)
        if not (_is_wide(sheet) or column_of_moves(sheet) or sheet.peek("from")):
            return plan
        is_rate = plan.command == "rates" or (
            sheet.peek("duration") and not sheet.peek("probability")
        )
        value: Value = "rate" if is_rate else "probability"
        sheet = as_moves(sheet, value, plan.flags.get("by"), plan.flags.get("per"))
        ends = [sheet.labels(end) for end in ("from", "to")]
        happens = sheet.numbers("events" if _is_counted(sheet) else value) > 0
    except MsltError:
        return plan
    origin, destination = (np.array([*map(fold, each.names), ""])[each.codes] for each in ends)
    moving = origin != destination
    never_left = [name for name in ends[1].names if fold(name) not in origin[moving & happens]]
    if not never_left or _are_parities(
        sheet, set(zip(origin[moving], destination[moving], strict=True))
    ):
        return shapes.ending(plan, [])
    if len(never_left) == len(ends[1].names):
        return plan
    return shapes.ending(plan, never_left, fold(never_left[0]) not in origin[moving])


def _are_parities(sheet: Sheet, moves: Collection[tuple[str, str]]) -> bool:
    """Say whether states count from 0 upwards, one at a time, at the ages of childbearing."""
    counts = [[_PARITY.fullmatch(state) for state in move] for move in moves]
    steps = {(int(one[1]), int(two[1])) if one and two else (0, 0) for one, two in counts}
    is_chain = steps == {(order, order + 1) for order in range(len(moves))}
    return is_chain and bool(30 < np.nanmax(sheet.ages().start) <= 60)


def _of_mortality(sheet: Sheet, plan: Plan) -> Iterator[Plan]:
    healthy = _with_prevalence(sheet, plan)
    kind = "prevalence beside a life table"
    if any(map(sheet.candidates, ("qx", "mx", "rate", "probability", "l"))) or _is_counted(sheet):
        if healthy is not None:
            yield _without_loose_ax(sheet, healthy).to("sullivan", kind)
        plan = _with_named_scale(sheet, _without_loose_ax(sheet, plan))
        yield plan.to("rates", "deaths by cause" if cause_columns(sheet) else "a life table")
        if cause_columns(sheet):
            yield plan.adding(measure="death").to("rates", "the share who die of each cause")
    elif pairs := _with_counts(sheet, plan, "deaths", "population"):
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
    if set(scales.values()) <= {1} or _is_counted(sheet):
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


def _said(sheet: Sheet, column: str) -> str | None:
    """Return the part that a column's name speaks of, or else the title or the file's name."""
    name = re.sub(r"[\W_\d]+|(?<=[a-z])(?=[A-Z])", " ", os.path.basename(sheet.name))
    for text in (words_of(sheet, column), fold(sheet.title), fold(name)):
        for part in (part for part, words in _WORDS.items() if words.search(text)):
            return part
    return None


def _with_counts(sheet: Sheet, plan: Plan, events: str, exposure: str) -> list[Plan]:
    """Name each pair of columns as counts, if their words suggest it and one is far the smaller."""
    columns = dict.fromkeys([*_spare(sheet), *sheet.candidates("exposure")])
    values = {name: np.nan_to_num(rough_numbers(sheet.frame[name])) for name in columns}

    def called(part: str, role: str) -> list[str]:
        found = [name for name in columns if _WORDS[part].search(words_of(sheet, name))]
        return sheet.candidates(role) or found

    def whose(name: str, part: str) -> set[str]:
        words = re.split(r"[\W_]+", fold(name))
        return {word for word in words if not _WORDS[part].search(word)}

    pairs = [
        (few, many)
        for few in called("deaths", "events")
        for many in called("population", "exposure")
        if np.fmax.reduce(small := rough_numbers(sheet.frame[few])) > 1
        and np.nansum(small) < values[many].sum() / 2
    ]
    # D.m goes with Y.m, wherever Y.f stands.
    alike = [(a, b) for a, b in pairs if whose(a, "deaths") == whose(b, "population") != set()]
    plans = []
    for few, many in alike or pairs[:1]:
        own = plan
        for column, part in ((few, events), (many, exposure)):
            if column not in sheet.candidates(part):
                own = own.naming(sheet, column, part, "its name, and its size")
        choice = f"of the columns of counts, only {few!r} and {many!r} are wanted"
        plans.append(own.assuming(choice) if len(pairs) > 1 else own)
    return plans


def _with_causes(sheet: Sheet, plan: Plan) -> Plan | None:
    """Take several columns of small counts beside a population for deaths by cause."""
    exposure, spare = sheet.peek("exposure"), _spare(sheet)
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
    groups = shapes.groups_in(sheet, _keys(sheet, plan))
    found = [
        (name, _parts(sheet, name)) for name in _spare(sheet)[:MOST_SEARCHED] if name not in groups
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
        own = _holding(sheet, plan, column, part, why)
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
    fits, said = clues.parts_that_fit(values, has_moves=False), _said(sheet, column)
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
    spare = [name for name in _spare(sheet) if not roles.is_known(name)]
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
