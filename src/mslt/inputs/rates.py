"""Rows of rates, probabilities, or events and exposure, and where their open interval begins."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mslt import options
from mslt.arguments import does_nothing
from mslt.arrays import AGE_TOLERANCE, Bools, Floats
from mslt.errors import MsltError
from mslt.inputs.grid import Grid, describe_grid
from mslt.inputs.groups import Failures, Groups
from mslt.inputs.moves import Moves, fill_blanks, read_rows, scaled
from mslt.inputs.uncertainty import ANALYTIC
from mslt.io.ages import Ages
from mslt.io.ax import is_finished
from mslt.io.sheet import Sheet
from mslt.notes import Note
from mslt.options import Close
from mslt.phrases import count, listing, number

# A higher rate means a mean stay of under a month; the others are death rates before OLD_AGE.
IMPLAUSIBLE_RATE = 12.0
IMPLAUSIBLE_DEATH_RATE = 3.0
DOUBTFUL_DEATH_RATE = 1.0
OLD_AGE = 90
# Probabilities printed to three decimals can miss a sum of 1 by this much.
SUM_ROUNDING = 0.005
ASSUMPTIONS = {
    "exponential": "rates are constant within each interval",
    "linear": "survivors change linearly within each interval",
    "single-move": "nobody moves twice in an interval, and moves fall at its middle",
}
NO_RATE = (
    "has a blank rate or no exposure, and the result depends on it. Fill it in, pool it with "
    "other ages, fill it from the counts with --smooth, or count it as 0 with --blank zero."
)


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
    close: Close | None = None,
    failures: Failures | None = None,
) -> RateRows:
    """Read `age, from, to` with `rate`, or with `events, exposure`."""
    counted = sheet.has("events", "exposure") and not sheet.is_given("rate")
    # Beside a column named rate, deaths and population may be there for some other reason.
    counted &= sheet.is_named("events") or not sheet.is_named("rate")
    if not counted:
        hint = " For probabilities, use mslt probabilities." if sheet.has("probability") else ""
        advice = f"Name it with --column rate=NAME, or counts with events=NAME,exposure=NAME.{hint}"
        sheet.require("age", "from", "to", "rate", advice=advice)
    elif sheet.has("rate"):
        sheet.note(
            "rate-source",
            "Rates were computed from events and exposure; the rate column was not used.",
        )
    moves = read_rows(sheet, by, absorbing, "events" if counted else "rate")
    staying = moves.origin == moves.destination
    if staying.any():
        sheet.note(
            "rows-left-out", f"Left out {count(int(staying.sum()), 'row')} from a state to itself."
        )
        moves = moves.take(~staying)
    rows = read_values(moves, counted, per, failures)
    if open_age is not None:
        rows = pool_from(rows, open_age, blank)
    if close in (None, "open", "die"):
        rows = end_at_last_exposure(rows)
    return replace(rows, rates=fill_blanks(sheet, rows.rates, blank))


def read_values(
    moves: Moves,
    counted: bool,
    per: float | None,
    failures: Failures | None = None,
    roles: tuple[str, str] = ("events", "exposure"),
) -> RateRows:
    """Read each row's rate, from `events` and `exposure` if `counted`."""
    sheet = moves.sheet
    if not counted:
        rates = scaled(sheet, "rate", per)
        if per is None and not is_finished(sheet):
            _check_scale(moves, rates)
        return RateRows(moves, rates, None, None)
    if per is not None:
        raise MsltError(
            f"{sheet.flag('per')} scales rates, but this file has events and exposure. Leave it "
            "out."
        )
    events, exposure = (scaled(sheet, role, None) for role in roles)
    # With --keep-going such a row has no rate, and so is a gap.
    if (bad := (events > 0) & (exposure == 0)).any() and not (failures and failures.keep_going):
        row, groups = int(bad.argmax()), moves.groups
        problem = f"has no exposure{groups.phrase(groups.codes[row])}. Correct one of them."
        raise sheet.error(
            row, roles[0], problem + (failures.advice(groups.frame) if failures else "")
        )
    return RateRows(moves, rates_of(events, exposure), events, exposure)


def _check_scale(moves: Moves, rates: Floats) -> None:
    deaths = (moves.destination >= len(moves.states.living)) & (moves.ages.start < OLD_AGE)
    per = moves.sheet.flag("per")
    remedy = f"If rates are per cent or per 1,000, add {per} 100 or {per} 1000; if not, {per} 1."
    too_high = (rates > IMPLAUSIBLE_RATE) | (deaths & (rates > IMPLAUSIBLE_DEATH_RATE))
    moves.sheet.refuse(too_high, "rate", f"is too high for a rate per person per year. {remedy}")
    if (doubtful := deaths & (rates > DOUBTFUL_DEATH_RATE)).any():
        place = moves.sheet.place(int(doubtful.argmax()))
        moves.sheet.warn("high-rates", f"{place} has a death rate above 1 a year. {remedy}")


def rates_of(events: Floats, exposure: Floats) -> Floats:
    """Return events over exposure; NaN where nobody was at risk."""
    return events / np.where(exposure > 0, exposure, np.nan)


def pool_from(rows: RateRows, age: float, blank: str | None) -> RateRows:
    """Apply `--open-age`."""
    moves = rows.moves
    limit = open_limit("age", age, moves.ages.start, moves.groups)
    found = pool_rows(moves, {"age": (moves.ages, limit)}, rows.events, rows.exposure, blank)
    events, exposure = found.events, found.exposure
    rates = rows.rates if events is None or exposure is None else rates_of(events, exposure)
    moves = replace(moves, ages=found.axes["age"])
    return RateRows(moves, rates, events, exposure).take(found.kept)


def end_at_last_exposure(rows: RateRows) -> RateRows:
    """End each group at its last age with any exposure, since 0/0 is not a rate of 0."""
    if rows.exposure is None or rows.events is None:
        return rows
    moves = rows.moves
    codes, start = moves.groups.codes, moves.ages.start
    top = np.full(len(moves.groups.frame), -np.inf)
    is_used = (rows.exposure != 0) | (rows.events > 0)
    np.maximum.at(top, codes[is_used], start[is_used])
    if np.isinf(top).all():
        raise MsltError(f"{moves.sheet.name}: every exposure is 0. Check the exposure column.")
    empty = start > top[codes]
    cut = np.unique(codes[empty])
    for group in cut[np.isfinite(top[cut])]:
        moves.sheet.note(
            "last-exposure",
            f"Nobody was at risk past age {number(top[group])}{moves.groups.phrase(group)}, "
            "so that age starts the last interval.",
        )
    # The shortened group ends as its dropped top did: open, unless that had an upper end.
    was_open = np.isin(codes, codes[empty & np.isinf(moves.ages.end)]) & (start == top[codes])
    moves = replace(moves, ages=Ages(start, np.where(was_open, np.inf, moves.ages.end)))
    return replace(rows, moves=moves).take(~empty)


@dataclass(frozen=True)
class Pooled:
    """New labels and counts for every row, and the rows that are still wanted."""

    axes: dict[str, Ages]
    events: Floats | None
    exposure: Floats | None
    kept: Bools


def open_limit(
    name: str, limit: float | None, starts: Floats, groups: Groups | None = None
) -> float | None:
    """Read the flag for the axis `name`. It must start an interval, in each of any `groups`."""
    if limit is None:
        return None
    value, where = options.finite(f"--open-{name}", limit), ""
    there = np.abs(starts - value) < AGE_TOLERANCE
    if there.any():
        if groups is None or not len(lacking := np.setdiff1d(groups.codes, groups.codes[there])):
            return float(starts[there][0])
        starts, where = starts[groups.codes == lacking[0]], groups.phrase(int(lacking[0]))
    known = np.unique(starts[~np.isnan(starts)])
    nearest = np.sort(known[np.argsort(np.abs(known - value))[:3]])
    raise MsltError(
        f"--open-{name} {number(value)}: no interval starts there{where}. Choose one that does"
        + (f", such as {listing(nearest)}." if len(nearest) else ".")
    )


def pool_rows(
    moves: Moves,
    axes: Mapping[str, tuple[Ages, float | None]],
    events: Floats | None,
    exposure: Floats | None,
    blank: str | None,
) -> Pooled:
    """Start each axis's last interval at its limit: add up later counts, or drop later rows."""
    pooled, beyond = np.zeros((2, len(moves.origin)), dtype=bool)
    clipped = {name: labels for name, (labels, _) in axes.items()}
    for name, (own, limit) in axes.items():
        if limit is None:
            continue
        later = own.start > limit - AGE_TOLERANCE
        pooled |= later
        beyond |= own.start > limit + AGE_TOLERANCE
        clipped[name] = Ages(np.where(later, limit, own.start), np.where(later, np.inf, own.end))
        moves.sheet.note(
            "open-interval-pooled",
            f"Values past {name} {number(limit)} were not used (--open-{name})."
            if events is None
            else f"Events and exposure from {name} {number(limit)} on were pooled (--open-{name}).",
        )
    if events is None or exposure is None or not pooled.any():
        return Pooled(clipped, events, exposure, ~beyond)

    # A blank is read as 0 before the sum, which would otherwise be blank and so 0 as a whole.
    events = events.copy()
    events[pooled] = fill_blanks(moves.sheet, (events + 0 * exposure)[pooled], blank)
    cell = {"group": moves.groups.codes, "origin": moves.origin} | {
        name: labels.start for name, labels in clipped.items()
    }
    before = {f"own {name}": own.start for name, (own, _) in axes.items()}
    frame = pd.DataFrame(cell | before).fillna(-1.0).assign(to=moves.destination)
    frame = frame.assign(events=events, exposure=exposure)
    at_risk, move = frame.groupby([*cell, *before])["exposure"], [*cell, "to"]
    frame["mean"] = at_risk.transform("mean").fillna(0.0)
    frame["share"] = frame["mean"] / at_risk.transform("size")
    frame["exposure"] = frame["exposure"].fillna(frame["mean"].where(pooled & (events == 0)))
    counts = frame.groupby(move)[["events", "exposure", "mean"]]
    # One blank makes its sum blank. pandas 2 has no skipna here.
    whole = counts.transform("count").eq(counts.transform("size"), axis=0)
    sums = counts.transform("sum").where(whole)
    # A move with no row in some cell had no events there, but its origin was still at risk.
    elsewhere = frame.groupby(list(cell))["share"].transform("sum") - sums["mean"]
    total = np.where(pooled, sums["exposure"] + elsewhere, exposure)
    # Each move keeps its earliest row, whose other columns describe the new last interval.
    repeats = frame.sort_values(list(before)).duplicated(move).sort_index()
    return Pooled(clipped, sums["events"].to_numpy(), total, ~repeats.to_numpy())


def read_probabilities(sheet: Sheet, per: float | None, role: str = "probability") -> Floats:
    """Read a column of values from 0 to 1; blanks are NaN."""
    values = scaled(sheet, role, per).copy()
    sheet.refuse(
        values > 1 + 1e-6,
        role,
        f"is above 1. If values are per cent or per 1,000, add {sheet.flag('per')} 100 or "
        f"{sheet.flag('per')} 1000.",
    )
    return values


def draw_notes(events: Floats | None, draws: int, seed: int) -> list[Note]:
    """Say what intervals assume, or refuse them where nothing was counted.

    Without `draws`, they are those of `--interval delta`.
    """
    flag = "--draws" if draws else "--interval delta"
    if events is None:
        raise MsltError(
            f"{flag} needs events and exposure, since rates alone do not say how precise they "
            f"are. Give those columns, or leave out {flag}."
        )
    how = f"are percentiles of {draws:,} draws (seed {seed}) that" if draws else f"{ANALYTIC} They"
    notes = [
        Note(
            "intervals",
            f"Intervals {how} treat events as independent Poisson counts, and exposure and the "
            "starting mix as fixed.",
        )
    ]
    if zeros := int((events == 0).sum()):
        effect = "stay 0 in every draw" if draws else "add nothing to the errors"
        notes.append(Note("no-events", f"{count(zeros, 'rate')} with no events {effect}."))
    return notes


def describe_rate_grids(grids: Sequence[Grid], last_width: float | None) -> list[Note]:
    notes = [note for grid in grids for note in describe_grid(grid, "rates")]
    if last_width is not None and all(grid.close == "open" for grid in grids):
        notes.append(does_nothing("--last-width", "the last rates hold for ever (see --close)"))
    return notes
