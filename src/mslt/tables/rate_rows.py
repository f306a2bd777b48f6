"""Reading rates, or events and exposure, and deciding where the open interval begins."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError, warn
from mslt.io.ages import Ages
from mslt.io.sheet import Sheet
from mslt.phrases import count, number
from mslt.tables.moves import Moves, fill_blanks, read_rows, scaled
from mslt.tables.pooling import open_limit, pool_rows

# A higher rate means a mean stay of under a month; the others are death rates before OLD_AGE.
IMPLAUSIBLE_RATE = 12.0
IMPLAUSIBLE_DEATH_RATE = 3.0
DOUBTFUL_DEATH_RATE = 1.0
OLD_AGE = 90


@dataclass(frozen=True)
class RateRows:
    """One value per row of `moves`. A rate is NaN where it is missing or 0/0."""

    moves: Moves
    rates: Floats
    events: Floats | None
    exposure: Floats | None

    def take(self, rows: Bools) -> "RateRows":
        events, exposure = (None if v is None else v[rows] for v in (self.events, self.exposure))
        return RateRows(self.moves.take(rows), self.rates[rows], events, exposure)


def read_rate_rows(
    sheet: Sheet,
    by: options.Names,
    absorbing: options.Names,
    per: float | None,
    blank: str | None,
    open_age: float | None = None,
    close: str | None = None,
) -> RateRows:
    """Read `age, from, to` with `rate`, or with `events, exposure`."""
    counted = sheet.has("events", "exposure") and not sheet.is_given("rate")
    # Beside a column named rate, deaths and population may be there for some other reason.
    counted &= sheet.is_named("events") or not sheet.is_named("rate")
    if not counted:
        hint = " For probabilities, use mslt probabilities." if sheet.has("probability") else ""
        advice = f"Give rate, or events and exposure; name others with --column rate=NAME.{hint}"
        sheet.require("age", "from", "to", "rate", advice=advice)
    elif sheet.has("rate"):
        sheet.note("Rates were computed from events and exposure; the rate column was not used.")
    moves = read_rows(sheet, by, absorbing, "events" if counted else "rate")
    staying = moves.origin == moves.destination
    if staying.any():
        sheet.note(f"Left out {count(int(staying.sum()), 'row')} from a state to itself.")
        moves = moves.take(~staying)
    rows = read_values(moves, counted, per)
    if open_age is not None:
        rows = _pool_from(rows, open_age, blank)
    if close in (None, "open", "die"):
        rows = end_at_last_exposure(rows)
    return replace(rows, rates=fill_blanks(sheet, rows.rates, blank))


def read_values(moves: Moves, counted: bool, per: float | None) -> RateRows:
    """Read each row's rate, from `events` and `exposure` if `counted`."""
    sheet = moves.sheet
    if not counted:
        rates = scaled(sheet, "rate", per)
        if per is None:
            _check_scale(moves, rates)
        return RateRows(moves, rates, None, None)
    if per is not None:
        raise MsltError("--per scales rates, but this file has events and exposure. Leave it out.")
    events, exposure = scaled(sheet, "events", None), scaled(sheet, "exposure", None)
    sheet.refuse((events > 0) & (exposure == 0), "events", "has no exposure. Correct one of them.")
    return RateRows(moves, rates_of(events, exposure), events, exposure)


def _check_scale(moves: Moves, rates: Floats) -> None:
    deaths = (moves.destination >= len(moves.states.living)) & (moves.ages.start < OLD_AGE)
    remedy = "If rates are per cent or per 1,000, add --per 100 or --per 1000; if not, --per 1."
    too_high = (rates > IMPLAUSIBLE_RATE) | (deaths & (rates > IMPLAUSIBLE_DEATH_RATE))
    moves.sheet.refuse(too_high, "rate", f"is too high for a rate per person per year. {remedy}")
    if (doubtful := deaths & (rates > DOUBTFUL_DEATH_RATE)).any():
        place = moves.sheet.place(int(doubtful.argmax()))
        moves.sheet.note(warn(f"{place} has a death rate above 1 a year. {remedy}"))


def rates_of(events: Floats, exposure: Floats) -> Floats:
    """Return events over exposure; NaN where nobody was at risk."""
    return events / np.where(exposure > 0, exposure, np.nan)


def is_counted(rows: Bools, rates: Floats, exposure: Floats, *cells: Ints | Floats) -> bool:
    """Say whether, among `rows`, every combination of `cells` has an exposure.

    A blank one counts as 0 where `--blank zero` has given its row a rate.
    """
    known = pd.Series(~(np.isnan(exposure) & np.isnan(rates))[rows])
    return bool(known.groupby([cell[rows] for cell in cells], dropna=False).any().all())


def _pool_from(rows: RateRows, age: float, blank: str | None) -> RateRows:
    moves = rows.moves
    limit = open_limit("age", age, moves.ages.start, moves.groups)
    found = pool_rows(moves, {"age": (moves.ages, limit)}, rows.events, rows.exposure, blank)
    events, exposure = found.events, found.exposure
    rates = rows.rates if events is None or exposure is None else rates_of(events, exposure)
    moves = replace(moves, ages=found.axes["age"])
    return RateRows(moves, rates, events, exposure).take(found.kept)


def end_at_last_exposure(rows: RateRows) -> RateRows:
    """End each group at its last age with any exposure, since 0/0 is not a rate of 0."""
    if rows.exposure is None:
        return rows
    moves = rows.moves
    codes, start = moves.groups.codes, moves.ages.start
    top = np.full(len(moves.groups.frame), -np.inf)
    np.maximum.at(top, codes[rows.exposure != 0], start[rows.exposure != 0])
    if np.isinf(top).all():
        raise MsltError(f"{moves.sheet.name}: every exposure is 0. Check the exposure column.")
    empty = start > top[codes]
    cut = np.unique(codes[empty])
    for group in cut[np.isfinite(top[cut])]:
        moves.sheet.note(
            f"Nobody was at risk past age {number(top[group])}{moves.groups.phrase(group)}, "
            "so that age starts the last interval."
        )
    # The shortened group ends as its dropped top did: open, unless that had an upper end.
    was_open = np.isin(codes, codes[empty & np.isinf(moves.ages.end)]) & (start == top[codes])
    moves = replace(moves, ages=Ages(start, np.where(was_open, np.inf, moves.ages.end)))
    return replace(rows, moves=moves).take(~empty)
