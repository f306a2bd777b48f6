"""Wide panels, with one row for each person and one column for each wave, made long."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.inputs.clock import usual_gap
from mslt.inputs.follow_up import WAVE
from mslt.inputs.histories import VisitColumns
from mslt.inputs.records import BLANK_STATES
from mslt.io.columns import natural_order
from mslt.io.sheet import Sheet
from mslt.phrases import count, fold, listing

# What marks a wave before a variable's name (r1state, a_state) or after it (state_2010, state.w2).
_BEFORE, _AFTER = r"[a-z]{0,4}\d+[_.]?|[a-z]_", r"[_.]?[a-z]{0,4}_?\d+"
_FIRST_YEAR = 1800


@dataclass(frozen=True)
class Wave:
    """A column of states, and what stands before and after the name of each of its variables."""

    column: str
    affixes: tuple[str, str] | None

    def find(self, sheet: Sheet, name: str) -> str | None:
        return None if self.affixes is None else sheet.find(name.join(self.affixes))


def find_waves(sheet: Sheet, state: str, waves: options.Names) -> list[Wave]:
    """Return the waves that are listed, or those whose names are `state` with a wave's mark."""

    def wave(column: str) -> Wave:
        before, name, after = fold(column).partition(fold(state))
        return Wave(column, (before, after) if name else None)

    if waves is not None:
        names = options.names(waves)
        sheet.require(*names, advice="Check the names given to --waves.")
        if len(set(names)) != len(names) or len(names) < 2:
            raise MsltError("--waves needs two or more different columns of states, in order.")
        return [wave(sheet.column(name)) for name in names]
    stem = re.escape(fold(state))
    pattern = re.compile(f"(?:{_BEFORE}){stem}|{stem}(?:{_AFTER})")
    found = sorted((c for c in sheet.columns if pattern.fullmatch(fold(c))), key=natural_order)
    return [wave(column) for column in found] if len(found) > 1 else []


def as_long(
    sheet: Sheet, columns: VisitColumns, listed: options.Names, step: float | None
) -> Sheet:
    """Return a row for each person and wave, or the same sheet if it is not wide.

    A variable that has a column for each wave is stacked; other columns are repeated.
    """
    id, age, state, clock = columns.id, columns.age, columns.state, columns.clock
    waves = find_waves(sheet, state, listed) if listed is not None or not sheet.has(state) else []
    if not waves:
        return sheet
    stacked = {state: _stacked(sheet, [wave.column for wave in waves], as_text=True)}
    taken = {wave.column for wave in waves} | {sheet.find(state)}
    if columns.date:
        dates = [wave.find(sheet, columns.date) for wave in waves]
        for wave in (wave for wave, name in zip(waves, dates, strict=True) if name is None):
            raise MsltError(
                f"{sheet.name} has no column of {columns.date} to go with {wave.column}. Name "
                "each wave's date as its state is named, and give --date the part that they "
                "share."
            )
        stacked[columns.date] = _stacked(sheet, dates, as_text=True)
    else:
        stacked[age] = _ages(sheet, waves, age, step and step / clock.unit).T.ravel()
        taken.add(sheet.find(age))
    if WAVE not in (*columns.others, age, state, id):
        stacked[WAVE] = _numbers(waves).repeat(len(sheet))
        taken.add(sheet.find(WAVE))
    declared = {**sheet.declared, state: sheet.declared_in(wave.column for wave in waves)}
    for name in (*columns.others, *filter(None, [clock.year])):
        own = [wave.find(sheet, name) for wave in waves]
        if any(own):
            stacked[name] = _stacked(sheet, own)
            declared[name] = sheet.declared_in(filter(None, own))
            taken |= {*own, sheet.find(name)}
    if not sheet.has(id):
        sheet.require(*([] if id == "id" else [id]), advice="Check --id.")
        stacked[id] = np.tile(sheet.frame.index, len(waves))
    sheet.note(
        "layout",
        f"Read as a wide panel, in {count(len(waves), 'wave')}: "
        f"{listing(wave.column for wave in waves)}. Rows are counted once for each wave.",
    )
    rest = sheet.frame[[name for name in sheet.columns if name not in taken]]
    frame = rest.iloc[np.tile(np.arange(len(sheet)), len(waves))].assign(**stacked)
    return replace(sheet, frame=frame, declared=declared)


def _stacked(sheet: Sheet, columns: list[str | None] | list[str], as_text: bool = False) -> Any:
    """Lay columns end to end: as numbers if all of them are, else as text."""
    blank = np.full(len(sheet), np.nan)
    if not as_text:
        values = [blank if name is None else sheet.values(name) for name in columns]
        if not any(isinstance(each, pd.Categorical) for each in values):
            return np.concatenate(values)
    texts = []
    for name in columns:
        if name is None:
            texts.append(np.full(len(sheet), "", dtype=object))
        else:
            labels = sheet.labels(name, BLANK_STATES if as_text else ())
            texts.append(np.array([*labels.names, ""], dtype=object)[labels.codes])
    return np.concatenate(texts)


def _numbers(waves: list[Wave]) -> Floats:
    """Return the numbers in the waves' names, if each has one and they rise; else count them."""
    marks = [re.findall(r"\d+", "".join(w.affixes or (w.column,))) for w in waves]
    given = np.array([float(found[0]) for found in marks if len(found) == 1])
    is_usable = len(given) == len(waves) and (np.diff(given) > 0).all()
    return given if is_usable else np.arange(len(waves), dtype=float)


def _ages(sheet: Sheet, waves: list[Wave], age: str, step: float | None) -> Floats:
    """Return (people, waves). A blank age follows from the person's others."""
    numbers = _numbers(waves)
    ages = np.full((len(sheet), len(waves)), np.nan)
    for place, wave in enumerate(waves):
        if column := wave.find(sheet, age) or (sheet.find(age) if place == 0 else None):
            ages[:, place] = sheet.numbers(column)
    if np.isnan(ages).all():
        if not 1 < numbers[0] < _FIRST_YEAR:
            sheet.require(age, advice="Give the age at the first wave, or at each, with --age.")
        sheet.warn(
            "ages-from-names",
            "There is no age column, so the numbers in the waves' names are the ages.",
        )
        return np.tile(numbers, (len(sheet), 1))

    gaps = np.diff(ages, axis=1)
    has_gaps = ~np.isnan(gaps).all(axis=0)
    if numbers[0] >= _FIRST_YEAR:
        apart = np.diff(numbers)
    else:
        steps = np.diff(numbers) / np.diff(numbers).min()
        if step is None and not has_gaps.any():
            raise MsltError(
                "Only the first wave has ages. Give each wave a column of ages, or mslt panel "
                "the years between waves as --step."
            )
        each = (gaps / steps)[~np.isnan(gaps)]
        apart = steps * (usual_gap(each) if step is None else options.positive("--step", step))
    for place in np.flatnonzero(has_gaps).tolist():
        apart[place] = usual_gap(gaps[~np.isnan(gaps[:, place]), place])
    offsets = np.append(0.0, np.cumsum(apart))
    at_first_wave = pd.DataFrame(ages - offsets).ffill(axis=1).bfill(axis=1).to_numpy()
    if np.isnan(ages).any():
        sheet.note(
            "ages-from-waves",
            f"Ages not given follow from waves {listing(np.unique(apart))} years apart.",
        )
    return np.where(np.isnan(ages), at_first_wave + offsets, ages)
