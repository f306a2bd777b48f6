"""How much data each group's table rests on; the warning where it is little, and `--suppress`."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mslt.arrays import Bools, Floats, Ints
from mslt.core.parallel import spans
from mslt.errors import MsltError
from mslt.grouping import collapse
from mslt.inputs.groups import with_groups
from mslt.inputs.rates import RateRows
from mslt.inputs.small_areas.estimates import SMOOTHED
from mslt.inputs.small_areas.request import THRESHOLDS, SmallAreas
from mslt.notes import Note, distinct_notes, warn
from mslt.phrases import count, listing, number, pairs
from mslt.results.blanks import SUPPRESSED, blanked, reason_column, rows_of
from mslt.results.data import TableData
from mslt.results.sampling import named_groups
from mslt.results.screening import Screening
from mslt.stats.old_age import ORIGIN, usual_expectancy

RELIABILITY = "reliability"
MODELS = ("smooth", "borrow", "extend")
COUNTS = ("deaths", "open_deaths", "exposure", "respondents")
FEW_DEATHS, FEW_RESPONDENTS, FEW_OPEN_DEATHS = 20, 50, 5
# The open interval is doubtful if it could move life expectancy by this many years, either through
# the chance in its few deaths, or because people live this many times as long in it as is usual.
OPEN_ERROR, UNUSUAL = 0.5, 2.5
CELLS_AT_ONCE = 1_000_000


def evidence(groups: int, **known: ArrayLike | None) -> pd.DataFrame:
    """Return a row for each group, with `COUNTS` and the highest `open_rate` of death, or NaN."""
    columns = {name: np.full(groups, np.nan) for name in (*COUNTS, "open_rate")}
    return pd.DataFrame(columns | {name: v for name, v in known.items() if v is not None})


def evidence_of_rows(rows: RateRows, durations: Floats | None = None) -> pd.DataFrame:
    moves, size = rows.moves, len(rows.moves.groups.frame)
    group, age, last = moves.groups.codes, moves.ages.start, np.full(size, -np.inf)
    np.maximum.at(last, group, age)
    dies = moves.destination >= len(moves.states.living)
    at_top = dies & (age == last[group])
    state = collapse([moves.origin, *(() if durations is None else [np.fmax(durations, 0)])])[0]
    rates = np.zeros((size, state.max() + 1))
    np.add.at(rates, (group[at_top], state[at_top]), rows.rates[at_top])
    if rows.events is None or rows.exposure is None:
        return evidence(size, open_rate=rates.max(axis=1))
    events = np.nan_to_num(rows.events)
    # Each transition repeats the exposure of its origin.
    at_risk = pd.Series(rows.exposure).groupby([group, state, age], sort=False).max()
    return evidence(
        size,
        deaths=np.bincount(group, events * dies, size) if dies.any() else None,
        open_deaths=np.bincount(group, events * at_top, size) if dies.any() else None,
        exposure=np.bincount(at_risk.index.get_level_values(0), at_risk.fillna(0.0), size),
        open_rate=rates.max(axis=1),
    )


def screened(data: TableData, asked: SmallAreas, counts: pd.DataFrame) -> TableData:
    """Record what each group rests on, blank those that failed or are suppressed, and warn."""
    traits = (*data.traits, *(name for name in MODELS if getattr(asked, name)))
    if asked.extend:
        # The last interval is then the law's, where no death could be counted.
        counts = counts.assign(open_deaths=np.nan)
    data = replace(data, screening=Screening(counts, bool(asked.keep_going)), traits=traits)
    if asked.extend:
        seen = data.details[SMOOTHED].dropna(subset="exposure")["age"]
        data = replace(data, seen_ages=(float(seen.min()), float(seen.max())))
    if asked.keep_going:
        absent = np.setdiff1d(range(len(counts)), np.concatenate([b.groups for b in data.blocks]))
        reasons = dict.fromkeys(absent.tolist(), "It has no usable rows.")
        data = blanked(data, reasons | asked.failures.reasons)
    if asked.suppress is not None:
        data = _suppressed(data, counts, asked.thresholds)
    return data.noted(*_warnings(data, asked), *_cut_short(data))


def reliability(data: TableData) -> pd.DataFrame:
    """Return `[groups]`, the known `COUNTS`, `open_share`, and the `doubt` where there is one."""
    size = len(data.groups)
    counts = evidence(size) if data.screening is None else data.screening.evidence
    years, whole = _years(data, np.arange(size))
    frame = counts[list(COUNTS)].dropna(axis=1, how="all").assign(open_share=years / whole)
    for name in frame.columns.intersection(["deaths", "open_deaths", "respondents"]):
        if (frame[name].dropna() % 1 == 0).all():
            frame[name] = frame[name].astype("Int64")
    doubts = _doubts(data, counts)
    texts = [listing(name for name, own in doubts.items() if own[group]) for group in range(size)]
    frame["doubt"] = pd.Series([text or None for text in texts], dtype=object)
    if data.has_reasons:
        frame = frame.join(reason_column(data.blanks, size))
    frame = with_groups(data.groups, frame)
    frame.attrs["notes"] = (
        Note(
            RELIABILITY,
            "open_share is the share of life expectancy at the first age that is lived in the open "
            f"interval. Few is under {FEW_DEATHS} deaths or {FEW_RESPONDENTS} respondents.",
        ),
    )
    return frame


def unreliable(data: TableData) -> pd.DataFrame:
    """Return the groups whose figures are in doubt. Borrowing has steadied those of thin groups."""
    if data.screening is None or "borrow" in data.traits:
        return data.groups.iloc[:0]
    return data.groups[np.logical_or.reduce(list(_doubts(data, data.screening.evidence).values()))]


def _suppressed(data: TableData, counts: pd.DataFrame, thresholds: dict[str, float]) -> TableData:
    reasons: dict[int, str] = {}
    rules = []
    for own, least in thresholds.items():
        if counts[own].isna().all():
            known = listing(each for each in THRESHOLDS if counts[each].notna().any())
            raise MsltError(
                f"--suppress needs a count of {own}, which these data do not give. "
                + (f"Name one that they do: {known}." if known else "Give counts, not rates.")
            )
        rules.append(f"under {number(least)} {'person-years' if own == 'exposure' else own}")
        # A count that is not known cannot be shown to pass.
        below = np.flatnonzero(~(counts[own] >= least * (1 - 1e-9))).tolist()
        reasons = dict.fromkeys(below, f"{SUPPRESSED}{rules[-1]}.") | reasons
    if len(reasons) == len(counts):
        raise MsltError(f"Every group has {' or '.join(rules)}. Lower --suppress, or pool groups.")
    hidden = data.groups.iloc[list(reasons)]
    details = {
        name: frame[~rows_of(frame, hidden)].reset_index(drop=True)
        for name, frame in data.details.items()
    }
    counts = counts.copy()
    counts.iloc[list(reasons)] = np.nan
    assert data.screening is not None
    screening = replace(data.screening, evidence=counts, suppresses=True)
    notes = distinct_notes(_without_figures(note, hidden) for note in data.notes)
    data = replace(data, details=details, screening=screening, notes=notes)
    text = f"Suppressed {count(len(reasons), 'group')} with {' or '.join(rules)} (--suppress)."
    return blanked(data, reasons).noted(Note("suppressed", text))


def _without_figures(note: Note, hidden: pd.DataFrame) -> Note:
    """Withhold the text of a note that names one of the `hidden` groups."""
    if hidden.empty or f"{hidden.columns[0]}=" not in note:
        return note
    names = "|".join(re.escape(pairs(row)) for row in hidden.to_dict("records"))
    if not re.search(rf"(?<!\w)(?:{names})(?![\w-]|\.\d)", note):
        return note
    text = (
        f"A {note.severity} ({note.code}) is withheld, since it may give the figures of a "
        "suppressed group. It may concern other groups too: run without --suppress to read it."
    )
    return Note(note.code, text, note.severity)


def _doubts(data: TableData, counts: pd.DataFrame) -> dict[str, Bools]:
    """Mark the groups (G,) that each kind of doubt concerns."""
    has_table, is_whole = np.zeros((2, len(counts)), dtype=bool)
    usual, is_modelled = np.full(len(counts), np.inf), bool({*MODELS} & {*data.traits})
    for block in data.blocks:
        grid = block.grid
        has_table[block.groups], is_whole[block.groups] = True, grid.close != "stop"
        if grid.close == "open" and grid.ages[-1] >= ORIGIN and not is_modelled:
            usual[block.groups] = usual_expectancy(float(grid.ages[-1]))
    deaths, rate = counts["open_deaths"].to_numpy(), counts["open_rate"].to_numpy()
    is_long = np.isfinite(usual) & (rate < 1 / (UNUSUAL * usual))
    is_thin = np.isfinite(usual) & (deaths < FEW_OPEN_DEATHS)
    years = _years(data, np.flatnonzero(is_long | is_thin))[0]
    error = years * np.where(
        is_long, 1 - rate * np.where(is_long, usual, 0), deaths.clip(1) ** -0.5
    )
    return {
        "few deaths": is_whole & (counts["deaths"] < FEW_DEATHS).to_numpy(),
        "few respondents": has_table & (counts["respondents"] < FEW_RESPONDENTS).to_numpy(),
        "open interval": error > OPEN_ERROR,
    }


def _warnings(data: TableData, asked: SmallAreas) -> list[Note]:
    assert data.screening is not None
    found = {
        "few deaths": f"under {FEW_DEATHS} deaths",
        "few respondents": f"under {FEW_RESPONDENTS} respondents",
        "open interval": "an open interval that rests on very few deaths, or is implausibly long",
    }
    doubts = _doubts(data, data.screening.evidence)
    poor = np.logical_or.reduce(list(doubts.values()))
    if not poor.any():
        return []
    if len(poor) == 1:
        kinds = "; ".join(found[name] for name, own in doubts.items() if own.any())
        text = f"The table is unreliable: it has {kinds}. --measure {RELIABILITY} gives the counts."
        return [warn("poor-reliability", text)]
    kinds = "; ".join(f"{own.sum():,} with {found[n]}" for n, own in doubts.items() if own.any())
    verdict = "rest mostly on other areas" if asked.borrow else "are unreliable"
    remedy = (
        "" if asked.borrow else " With counts, --borrow steadies them and --suppress hides them."
    )
    text = f"Results {verdict} in {count(int(poor.sum()), 'group')} ({kinds}): "
    text += f"{named_groups(data.groups, poor, 3)}. --measure {RELIABILITY} lists them.{remedy}"
    return [warn("poor-reliability", text)]


def _cut_short(data: TableData) -> list[Note]:
    """Warn of groups whose tables stop, beside others that run to the end of life."""
    stopped = [block.groups for block in data.blocks if block.grid.close == "stop"]
    if len(stopped) in (0, len(data.blocks)):
        return []
    marked = np.isin(np.arange(len(data.groups)), np.concatenate(stopped))
    text = (
        f"Later years are not counted for {named_groups(data.groups, marked, 3)}, whose last age "
        "group has an end, though they are for other groups. Add the oldest ages, or give all one "
        "end with --until."
    )
    return [warn("unlike-ends", text)]


def _years(data: TableData, groups: Ints) -> Floats:
    """Return (2, G): years in the open interval, and in all, for groups with no missing data."""
    years = np.full((2, len(data.groups)), np.nan)
    for block in data.blocks:
        source, wanted = block.source, np.isin(block.groups, groups)
        for own in spans(len(wanted), 1 + CELLS_AT_ONCE // source.cells):
            if not wanted[own].any():
                continue
            gaps = source.gaps(own)
            found = []
            for cohort in [source.estimate(own), *([source.probe(own, gaps)] if gaps else [])]:
                people = cohort.population(None) or cohort.born_in(None)
                assert people is not None
                lived = people.person_years[:, 0].sum(axis=-1).mean(axis=-1)
                found.append([lived[:, -1] * (block.grid.close == "open"), lived.sum(axis=1)])
            is_known = np.isclose(found[0], found[-1], rtol=1e-9).all(axis=0) & wanted[own]
            years[:, block.groups[own]] = np.where(is_known, found[0], np.nan)
    return years
