"""IMaCh's data file, made long.

A line has a person's number, covariates, weight, birth and death, then a date and a state for each
wave. Dates are month/year, with 99 and 9999 for what is not known.
"""

import re
from dataclasses import replace

import pandas as pd

from mslt import limits
from mslt.errors import MsltError
from mslt.io.numbers import is_number
from mslt.io.sheet import Sheet
from mslt.phrases import count, listing

_DATE = re.compile(r"([0-9]{1,2})/([0-9]{4})")
_CODE = re.compile(r"-?[0-9]{1,4}")
# IMaCh's codes for "alive, in an unknown state" and for "not even known to be alive".
ALIVE, NOT_KNOWN = -1, -2


def is_imach(head: str) -> bool:
    """Say whether the first line has numbers, two dates in a row, and waves of equal length."""
    first = next((line for line in head.splitlines() if _is_data(line)), "").split()
    dates = _dates_in(first)
    if len(dates) < 4 or dates[0] < 2 or dates[:3] != list(range(dates[0], dates[0] + 3)):
        return False
    size = dates[3] - dates[2]
    is_regular = size > 1 and dates[2:] == list(range(dates[2], len(first), size))
    return is_regular and (len(first) - dates[2]) % size == 0 and is_number(first[dates[0] - 1])


def read_imach(sheet: Sheet, text: str) -> Sheet:
    """Return the columns id, birth, date, death, state, weight, and covariates V1, V2 and so on."""
    people = {n: line.split() for n, line in enumerate(text.split("\n"), 1) if _is_data(line)}
    first = next(iter(people.values()))
    birth, death, *waves = dates = _dates_in(first)
    size = waves[1] - waves[0]
    limits.check("cells", len(people) * len(waves) * (birth + size + 2), sheet.name)
    for line, cells in people.items():
        fits = len(cells) == len(first) and _dates_in(cells) == dates
        if not (
            fits and all(_CODE.fullmatch(cells[at + 1]) or cells[at + 1] == "." for at in waves)
        ):
            raise MsltError(
                f"{sheet.name}, line {line} is not laid out like the first line of this IMaCh "
                f"file, with {count(len(waves), 'wave')} of a date and a state. Correct it."
            )
    states = {
        n: [ALIVE if c[at + 1] == "." else int(c[at + 1]) for at in waves]
        for n, c in people.items()
    }
    dead = _death_code([(_date(people[line][death]), own) for line, own in states.items()])
    words = {ALIVE: "unknown", NOT_KNOWN: "", dead: "dead"}
    rows, lines = [], []
    for line, cells in people.items():
        born, died = _date(cells[birth]), _date(cells[death])
        for at, state in zip(waves, states[line], strict=True):
            date = _date(cells[at])
            # A wave that did not take place, or that only repeats a dated death, says nothing.
            if at == waves[0] or not ((state < 0 and not date) or (state == dead and died)):
                covariates = [*cells[1 : birth - 1], *cells[at + 2 : at + size]]
                label = words.get(state, str(state))
                rows.append([cells[0], born, date, died, label, cells[birth - 1], *covariates])
                lines.append(line)
            if state == dead:
                break
    names = [f"V{number}" for number in range(1, birth + size - 3)]
    columns = ["id", "birth", "date", "death", "state", "weight", *names]
    sheet.note(
        "layout",
        f"{sheet.name} was read as IMaCh's data file, with {count(len(waves), 'wave')} and the "
        f"columns {listing(columns, 20)}. "
        + ("" if dead is None else f"State {dead} is death. ")
        + "The weights count only with --weight weight.",
    )
    return replace(sheet, frame=pd.DataFrame(rows, pd.Index(lines), columns, dtype=object))


def _is_data(line: str) -> bool:
    return line.lstrip()[:1] not in ("", "#")


def _dates_in(cells: list[str]) -> list[int]:
    return [place for place, cell in enumerate(cells) if _DATE.fullmatch(cell)]


def _date(cell: str) -> str:
    month, year = cell.split("/")
    return "" if year == "9999" else year if month == "99" else cell


def _death_code(people: list[tuple[str, list[int]]]) -> int | None:
    """Return the highest state, if nobody leaves it and most who reach it have a date of death."""
    highest = max(max(states) for _, states in people)
    reached = [(died, own[own.index(highest) :]) for died, own in people if highest in own]
    is_left = any(0 < state < highest for _, later in reached for state in later)
    is_dated = 2 * sum(bool(died) for died, _ in reached) >= len(reached)
    has_no_dates = not any(died for died, _ in people)
    # Nobody is dead when first seen.
    is_entered = all(own[0] != highest for _, own in people)
    is_death = not is_left and is_entered and (is_dated or has_no_dates)
    return highest if highest > 1 and is_death else None
