"""Commands for the records of people: spells, visits, pairs of states, or one survey."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.inputs.records import NO, YES
from mslt.inspection.plans import LIFE_TABLE, Plan
from mslt.inspection.shapes import ending, is_like_age, with_moves, words_of
from mslt.io.cells import blank_rows, holds_numbers, rough_numbers, texts_of
from mslt.io.columns import OLDEST
from mslt.io.dates import parse_dates
from mslt.io.roles import LIKE_AN_ID
from mslt.io.sheet import Sheet
from mslt.methods.spells.rows import CENSORED
from mslt.methods.spells.status import POSITIVE, USUAL_CENSORED, USUAL_STATUS, WHEN
from mslt.phrases import fold, number

MOST_STATES = 12
# So few repeats of an identifier may be a code for unknown.
FEW_REPEATS = 0.02
_WORDS = {
    part: re.compile(words)
    for part, words in {
        "id": f"{LIKE_AN_ID}|person",
        "state": r"stat|health|adl|disab|stage|limit",
        "time": r"time|years|month|week|days|duration|^t$",
        "start": r"start|begin|ent(ry|er)|\bt0\b|\b(age|time|date)?in\b",
        "end": r"stop|end|exit|\bt1\b|\b(age|time|date)?out\b",
        "birth": r"birth|dob|born",
        "death": r"death|\bdod\b|died|dyear|dth",
        "event": r"^e$|fail|fustat|observed|delta",
        "code": r"^(status|event|cause|icd\d*|outcome)\b",
        "count": r"^(count|n|freq|frequency)$",
    }.items()
}
_OF_A_WAVE = re.compile(r"[a-z]{1,4}\d+[_.]?([a-z].*)|(.*?[a-z])[_.]?w?\d+", re.IGNORECASE)


def record_plans(sheet: Sheet, plan: Plan) -> Iterator[Sequence[Plan]]:
    """Yield readings of the file, likeliest first. Each is a plan, then others to fall back on."""
    readings = list(_readings(sheet, plan))
    yield from readings
    for plans in readings:
        if any(text.endswith(" is in months") for text in plans[0].assumed):
            yield list(map(_in_days, plans))


def _in_days(plan: Plan) -> Plan:
    assumed = tuple(re.sub(" is in months$", " is in days", text) for text in plan.assumed)
    return replace(plan.adding(time_unit="days"), assumed=assumed)


def _readings(sheet: Sheet, plan: Plan) -> Iterator[Sequence[Plan]]:
    person = sheet.peek("id") or _called(sheet, "id", sheet.columns)
    others = [name for name in sheet.columns if name != person]
    with_id = _flagged(plan, "id", person, "its name")
    is_repeated = person is not None and sheet.frame[person].duplicated().any()
    if spells := _spells(sheet, with_id, others):
        plans = _with_wider_ages(_with_ending(sheet, spells))
        if person == "id" and 0 < sheet.frame[person].duplicated().mean() < FEW_REPEATS:
            plans.append(plans[0].adding(ignore=[person]).assuming("each row is another person"))
        yield plans
    elif is_repeated and (chained := _chained(sheet, with_id, str(person), others)):
        yield _with_wider_ages(_with_ending(sheet, chained))
    elif sheet.peek("from") and sheet.peek("to"):
        counts = _called(sheet, "count", others)
        if counts and not sheet.named("count"):
            plan = plan.naming(sheet, counts, "count", "its name")
        if sheet.peek("age") and (counts or sheet.frame.duplicated().any() or person):
            yield _models(_with_ending(sheet, plan), ["panel"], "pairs of states, a step apart")
    elif is_repeated:
        yield from _visits(sheet, with_id, str(person), others)
    elif wide := _waves(sheet, with_id, others):
        yield _models(wide, ["panel"], "a wide panel, with at most one move between waves")
        yield _models(wide, ["hazards"], "a wide panel, with moves at any time")
    elif events := _events(sheet, with_id, others) or _register(sheet, with_id, others):
        yield _with_wider_ages(events)
    elif (age := sheet.peek("age")) and len(sheet) > 10 * sheet.frame[age].nunique():
        state = _state(sheet, others)
        plan = _flagged(plan, "state", state, "it has few values").to("sullivan", "a survey")
        yield [replace(plan, lacks="--state COLUMN and " * (not state) + LIFE_TABLE)]


def _with_ending(sheet: Sheet, plan: Plan) -> Plan:
    """Name the absorbing states where several are never left, or stop the table if none is."""
    columns = [sheet.peek(end) for end in ("from", "to")]
    if None in columns:
        return plan
    origins, entered = (
        texts_of(sheet.frame[name][~blank_rows(sheet.frame[name])])[1] for name in columns
    )
    return ending(plan, [n for n in entered if fold(n) not in (*map(fold, origins), *CENSORED)])


def _with_wider_ages(plan: Plan) -> list[Plan]:
    wider = plan.adding(width=5)
    rule = "a state with nobody at risk has the rates of the nearest age"
    return [plan, wider, wider.adding(sparse="nearest").assuming(rule)]


def _called(sheet: Sheet, part: str, columns: Iterable[str]) -> str | None:
    return next((name for name in columns if _WORDS[part].search(words_of(sheet, name))), None)


def _flagged(plan: Plan, flag: str, column: str | None, why: str) -> Plan:
    """Name a column with a flag of its own, unless it has the flag's name."""
    if column is None:
        return plan
    is_default = fold(column) == flag and flag in ("id", "age", "state")
    return plan.adding(**{flag: None if is_default else column}).noting(column, flag, why)


def _models(plan: Plan, commands: Sequence[str], kind: str) -> list[Plan]:
    """Return the plan with rates that change with age, and then with constant ones."""
    return [plan.adding(formula=f).to(name, kind) for name in commands for f in ("age", "1")]


def _years(cells: pd.Series) -> Floats:
    """Return the first few dates as years, with NaN for other text."""
    texts = [text for text in texts_of(cells.iloc[:200])[1] if text]
    return np.asarray(np.fmax.reduce(list(parse_dates(texts).years.values())))


def _is_date(cells: pd.Series) -> bool:
    years = _years(cells)
    return bool(years.size and np.mean((years > 1700) & (years < 2200)) > 0.9)


def _is_indicator(cells: pd.Series) -> bool:
    return set(map(fold, texts_of(cells)[1])) <= {*YES, *NO}


def _numbers(sheet: Sheet, columns: Iterable[str]) -> list[str]:
    return [name for name in columns if holds_numbers(sheet.frame[name])]


def _age(sheet: Sheet, columns: Iterable[str]) -> str | None:
    return sheet.peek("age") or next(
        (name for name in _numbers(sheet, columns) if is_like_age(sheet, name)), None
    )


def _state(sheet: Sheet, columns: Iterable[str]) -> str | None:
    few = [name for name in columns if 1 < sheet.frame[name].nunique() <= MOST_STATES]
    return sheet.peek("state") or _called(sheet, "state", few)


def _in_years(sheet: Sheet, plan: Plan, column: str) -> Plan:
    """Give the unit of times that their name states, or that are too long to be years."""
    longest = np.fmax.reduce(rough_numbers(sheet.frame[column]))
    stated = re.search("month|week|day", words_of(sheet, column))
    if stated:
        return plan.adding(time_unit=f"{stated[0]}s")
    unit = "years" if not longest > OLDEST else "months" if longest <= 12 * 50 else "days"
    if unit == "years" and is_like_age(sheet, column):
        return plan
    return plan.adding(time_unit=unit * (unit != "years")).assuming(f"{column!r} is in {unit}")


def _from_entry(sheet: Sheet, plan: Plan, time: str, columns: Iterable[str]) -> Plan:
    """Count times from a column of ages at entry, unless they are ages themselves."""
    age = _age(sheet, [name for name in columns if name not in plan.guesses])
    plan = _in_years(sheet, plan, time)
    if age is None or age == time or is_like_age(sheet, time):
        return plan
    if (rough_numbers(sheet.frame[age]) < 0).any():
        return plan.adding(ignore=[sheet.position(age)]).noting(age, "", "some are negative")
    return _flagged(plan, "entry_age", age, "times count from entry")


def _spells(sheet: Sheet, plan: Plan, columns: Sequence[str]) -> Plan | None:
    """Return a plan if each row has a start and an end, and says what happened then."""
    timed = [n for n in columns if any(_called(sheet, p, [n]) for p in ("start", "end", "birth"))]
    timed = [n for n in timed if holds_numbers(sheet.frame[n]) or _is_date(sheet.frame[n])]
    ends = {
        end: sheet.peek(f"age_{end}", f"date_{end}") or _called(sheet, end, timed)
        for end in ("start", "end")
    }
    if None in ends.values() or ends["start"] == ends["end"]:
        return None
    is_dated = _is_date(sheet.frame[ends["end"]])
    for end, column in ends.items():
        role = f"{'date' if is_dated else 'age'}_{end}"
        if sheet.peek(role) != column:
            plan = plan.naming(sheet, str(column), role, "its name")
    if is_dated and not sheet.peek("birth") and (birth := _called(sheet, "birth", timed)):
        plan = plan.naming(sheet, birth, "birth", "its name")
    status = _status(sheet, columns)
    plan = _flagged(plan, "status", status, "its name, and values of 0 and 1")
    if status is None:
        plan = with_moves(sheet, plan)
    if not (status or sheet.peek("to") or any(part == "to" for part, _ in plan.guesses.values())):
        if (coded := _with_codes(sheet, plan, columns)) is None:
            return None
        plan = coded
    rest = [name for name in columns if name not in ends.values()]
    plan = plan if is_dated else _from_entry(sheet, plan, str(ends["end"]), rest)
    return plan.to("spells", "spells with a start and an end")


def _chained(sheet: Sheet, plan: Plan, person: str, columns: Sequence[str]) -> Plan | None:
    """Return a plan if rows have a move and its time, and an age that never changes, if any."""
    time, age = _called(sheet, "time", _numbers(sheet, columns)), _age(sheet, columns)
    if not (time and sheet.peek("from") and sheet.peek("to")):
        return None
    if age and sheet.frame.groupby(person, observed=True)[age].nunique().max() > 1:
        return None
    plan = _flagged(plan, "times", time, "its name").assuming(f"each spell ends at {time!r}")
    return _in_years(sheet, plan, time).to("spells", "spells that follow one another from time 0")


def _with_codes(sheet: Sheet, plan: Plan, columns: Sequence[str]) -> Plan | None:
    """Return a plan if a column has whole numbers for events, the least of them for none."""
    column = _called(sheet, "code", _numbers(sheet, columns))
    codes = np.unique(rough_numbers(sheet.frame[column])) if column else np.zeros(0)
    if column is None or (codes % 1 != 0).any() or _is_indicator(sheet.frame[column]):
        return None
    plan = plan.noting(column, "status", "its name, and whole numbers")
    if list(codes) == [1, 2]:
        return plan.adding(status=f"dead={column}:2").assuming(f"{column!r} is 2 for a death")
    if codes[0] != 0:
        return None
    if len(codes) > MOST_STATES or len(codes) == 2:
        plan = plan.adding(status=f"dead={column}:{POSITIVE}")
        return plan.assuming(f"every {column!r} above 0 is a death")
    names = list(map(number, codes[1:]))
    status = ",".join(f"{column}:{name}" for name in names)
    plan = plan.adding(status=status, absorbing=",".join(names))
    return plan.assuming(f"{column!r} is 0 if censored, and its other codes are competing risks")


def _register(sheet: Sheet, plan: Plan, columns: Sequence[str]) -> Plan | None:
    """Return a plan for dates of birth, entry and exit, and one of death that may be blank."""
    dates = [name for name in columns if _is_date(sheet.frame[name])]
    whole = [name for name in dates if not blank_rows(sheet.frame[name]).any()]
    birth = _called(sheet, "birth", whole)
    death = _called(sheet, "death", [name for name in dates if name not in whole])
    ends = [name for name in whole if name != birth]
    if birth is None or death is None or len(ends) != 2:
        return None
    start, end = sorted(ends, key=lambda name: np.nanmean(_years(sheet.frame[name])))
    plan = plan.naming(sheet, birth, "birth", "its name")
    plan = plan.naming(sheet, start, "date_start", "it is the earlier date that everyone has")
    plan = _flagged(plan, "times", end, "it is the later date that everyone has")
    plan = plan.adding(status=f"dead={death}:{WHEN}").noting(death, "status", "its name")
    plan = plan.assuming(f"people are followed from {start!r} to {end!r}")
    return plan.to("spells", "one row for each person, with a date of death or a blank")


def _status(sheet: Sheet, columns: Iterable[str]) -> str | None:
    named = (name for name in columns if fold(name).strip("_") in USUAL_STATUS)
    return next((name for name in named if _is_indicator(sheet.frame[name])), None)


def _events(sheet: Sheet, plan: Plan, columns: Sequence[str]) -> Plan | None:
    """Return a plan for one row per person, with a time and whether it ended in the event."""
    status, times = _status(sheet, columns), _numbers(sheet, columns)
    time = _called(sheet, "time", [n for n in times if "fu" in fold(n)] + times)
    if time is None:
        return None
    if status is None:
        # Files differ on whether 1 in a column named cens is an event.
        clear = [name for name in columns if fold(name) not in USUAL_CENSORED]
        indicators = [name for name in clear if _is_indicator(sheet.frame[name])]
        beside = columns[columns.index(time) + 1 :][:1]
        status = _called(sheet, "event", indicators) or next(filter(indicators.count, beside), None)
        if status is not None:
            plan = plan.assuming(f"{status!r} is 1 if the event happened")
        elif coded := _with_codes(sheet, plan, columns):
            plan = coded
        else:
            return None
    plan = _flagged(plan, "status", status, "its name, and values of 0 and 1")
    plan = _from_entry(sheet, _flagged(plan, "times", time, "its name"), time, columns)
    return plan.to("spells", "one row for each person, with a time and an event")


def _visits(sheet: Sheet, plan: Plan, person: str, columns: Sequence[str]) -> Iterator[list[Plan]]:
    counts = sheet.frame.groupby(person, observed=True)[list(columns)].nunique().max()
    changing = [name for name in columns if counts[name] > 1]
    state = _state(sheet, changing)
    age = _age(sheet, changing)
    dates = [name for name in columns if name != state and _is_date(sheet.frame[name])]
    birth = _called(sheet, "birth", dates)
    plan = _flagged(plan, "state", state, "it has few values, which change within a person")
    if age in changing:
        plan = _flagged(plan, "age", age, "its name")
    elif birth and (date := next((name for name in dates if name in changing), None)):
        plan = _flagged(_flagged(plan, "birth", birth, "its name"), "date", date, "it has dates")
        plan = _flagged(plan, "death", _called(sheet, "death", dates), "its name")
        age = None
    elif age := _called(sheet, "time", _numbers(sheet, changing)):
        plan = _from_entry(sheet, _flagged(plan, "age", age, "it is the only time"), age, columns)
    else:
        return
    if state is None:
        return
    commands = ["hazards"]
    if age is not None:
        times = pd.Series(rough_numbers(sheet.frame[age])).groupby(sheet.frame[person].to_numpy())
        steps = times.diff().abs().dropna()
        if (np.abs(steps - steps.median()) <= steps.median() / 4).mean() > 0.9:
            commands.insert(0, "panel")
    kinds = {"panel": "a panel with regular waves", "hazards": "visits at any times"}
    yield from (_models(plan, [name], kinds[name]) for name in commands)


def _waves(sheet: Sheet, plan: Plan, columns: Sequence[str]) -> Plan | None:
    """Return a plan if some variable that looks like a state has a column for each wave."""
    stems: dict[str, list[str]] = {}
    for name in columns:
        if match := _OF_A_WAVE.fullmatch(name):
            stems.setdefault(match[1] or match[2], []).append(name)
    stems = {stem: names for stem, names in stems.items() if len(names) > 1}
    few = (
        stem
        for stem, names in stems.items()
        if all(sheet.frame[name].nunique() <= MOST_STATES for name in names)
    )
    by_wave = {name for names in stems.values() for name in names}
    fixed = [name for name in columns if name not in by_wave]
    year = next((s for s, names in stems.items() if _is_date(sheet.frame[names[0]])), None)
    found = {"state": _called(sheet, "state", few), "year": year}
    found["age"] = next((stem for stem in stems if "age" in fold(stem)), None)
    death = _called(sheet, "death", [name for name in fixed if _is_date(sheet.frame[name])])
    if found["state"] is None:
        return None
    for flag, stem in found.items():
        if stem and (flag != "year" or death):
            plan = plan.adding(**{flag: None if stem == flag != "year" else stem})
            for name in stems[stem]:
                plan = plan.noting(name, flag, "there is one such column for each wave")
    if found["age"] is None:
        plan = _flagged(plan, "age", _age(sheet, fixed), "its name")
    return _flagged(plan, "death", death if year else None, "its name")
