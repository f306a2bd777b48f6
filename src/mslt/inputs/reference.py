"""An outside population against which years lost are counted: its survival, and its causes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mslt.arguments import refuse_others
from mslt.arrays import AGE_TOLERANCE, Floats, Ints
from mslt.core.survival import Survival
from mslt.errors import MsltError
from mslt.inputs.mortality import LifeTableOptions, read_matching, tables_in
from mslt.io.causes import REST, by_cause
from mslt.io.reading import Data, read_for
from mslt.io.sheet import Sheet
from mslt.notes import Note
from mslt.phrases import fold, listing, number

EVERYONE, NOBODY = "everyone", "none"


@dataclass(frozen=True)
class Reference:
    """Life tables, and the one that each of a study's groups is set against.

    Attributes
    ----------
    shares
        For each table, each of the study's causes' share (intervals, K) of its deaths, if known.
    spans : (2, tables)
        The first and last exact ages that each covers.
    """

    name: str
    tables: Sequence[Survival]
    shares: Sequence[Floats] | None
    spans: Floats
    of_group: Ints

    def years(self, group: int, ages: Floats, end: float) -> Floats:
        """Return the years (ages,) lived up to `end`."""
        table = self._table(group, ages, end)
        return np.array([table.between(np.array([age, end]))[1][0] for age in ages])

    def lost(self, group: int, ages: Floats, end: float) -> Floats:
        """Return the years (ages, K) lost to each cause before a finite `end`."""
        assert self.shares is not None
        table, shares, found = self._table(group, ages, end), self.shares[self.of_group[group]], []
        for age in ages:
            inner = (table.ages > age + AGE_TOLERANCE) & (table.ages < end - AGE_TOLERANCE)
            edges = np.concatenate([[age], table.ages[inner], [end]])
            fall, lived = table.between(edges)
            alive = np.exp(fall - np.cumsum(fall))
            lost = alive * (np.diff(edges) - lived - np.expm1(-fall) * (end - edges[1:]))
            found.append(lost @ shares[table.interval(edges[:-1])])
        return np.array(found)

    def _table(self, group: int, ages: Floats, end: float) -> Survival:
        low, high = self.spans[:, self.of_group[group]]
        if ages.min() < low - AGE_TOLERANCE or end > high + AGE_TOLERANCE:
            covered = "+" if np.isinf(high) else f" to {number(high)}"
            raise MsltError(
                f"{self.name} covers ages {number(low)}{covered} only. Keep --at and --until "
                "within them."
            )
        return self.tables[self.of_group[group]]


def read_against(
    against: Data,
    reading: Mapping[str, Any],
    groups: pd.DataFrame,
    causes: Sequence[str],
    notes: list[Note],
) -> Reference | str:
    """Read `--against`, with the flags for `reading` its file."""
    own = {name.removeprefix("against_"): value for name, value in reading.items()}
    if isinstance(against, str) and against in (EVERYONE, NOBODY):
        refuse_others(reading, (), f"--against {against}")
        return against
    given = LifeTableOptions(own.pop("per", None), own.pop("match_values", None))
    sheet = read_for("--against", against, **own)
    reference = _read_reference(sheet, groups, causes, given)
    notes += sheet.notes
    return reference


def _read_reference(
    sheet: Sheet, groups: pd.DataFrame, causes: Sequence[str], given: LifeTableOptions
) -> Reference:
    """Read an ordinary life table, or deaths by cause, for the groups of a study."""
    matching = read_matching(sheet, groups, given)
    tidy = by_cause(sheet, "rate", list(matching.columns.values()), given.per)
    if tidy is None:
        life = tables_in(sheet, matching, given.per)
        return Reference(sheet.name, life.tables, None, life.spans, life.require(groups))
    rates = _rates_by_cause(tidy, matching.columns, given.per or 1.0)
    keys = list(matching.columns)
    parts = [own for _, own in rates.groupby(keys, observed=True)] if keys else [rates]
    cells = pd.concat([own.index.to_frame().head(1) for own in parts], ignore_index=True)
    mapping, tables, shares = _matched_causes(sheet, list(rates.columns), causes), [], []
    for own in parts:
        ages, values = own.index.get_level_values("age").to_numpy(dtype=float), own.to_numpy()
        total = values.sum(axis=1)
        if not total[-1] > 0:
            raise MsltError(f"{sheet.name} has no deaths at its last age. Pool the oldest ages.")
        tables.append(Survival(ages, total, total))
        if mapping is not None:
            shares.append(values @ mapping / np.maximum(total, 1e-300)[:, None])
    sheet.note("closing", f"The last rates of {sheet.name} hold at every later age.")
    spans = np.array([(table.ages[0], np.inf) for table in tables]).T
    places = matching.require(groups, cells, sheet.name)
    return Reference(sheet.name, tables, shares or None, spans, places)


def _rates_by_cause(tidy: Sheet, columns: Mapping[str, str], per: float) -> pd.DataFrame:
    """Return a row for each group and age, and a column for each cause."""
    rates: Floats
    if tidy.has("events", "exposure"):
        exposure = tidy.numbers("exposure")
        tidy.refuse(~(exposure > 0), "exposure", "is not positive. Pool that age with another.")
        rates = tidy.numbers("events") / exposure
    else:
        rates = tidy.numbers("rate") / per
    tidy.refuse(np.isnan(rates), "to", "has no rate. Fill it in, or remove the row.")
    rows = {ours: tidy.values(theirs, covariate=False) for ours, theirs in columns.items()}
    index = pd.MultiIndex.from_frame(pd.DataFrame({**rows, "age": tidy.ages().start}))
    by_row = pd.get_dummies(tidy.frame[tidy.column("to")].to_numpy()).mul(rates, axis=0)
    return by_row.set_axis(index).groupby(index.names, observed=True).sum()


def _matched_causes(sheet: Sheet, theirs: list[str], ours: Sequence[str]) -> Floats | None:
    """Return which of the study's causes each of the file's is (theirs, ours), if all are known."""
    mapping = np.equal.outer([fold(n) for n in theirs], [fold(n) for n in ours]).astype(float)
    unmatched, others = ~mapping.any(axis=0), ~mapping.any(axis=1)
    if len(ours) < 2:
        return None
    if unmatched.sum() == 1 and others.any():
        mapping[others] = unmatched
        rest = [theirs[place] for place in np.flatnonzero(others)]
        text = f"In {sheet.name}, {listing(rest)} stands for {ours[int(unmatched.argmax())]}."
        (sheet.note if rest == [REST] else sheet.warn)("causes-matched", text)
    elif unmatched.any() or others.any():
        raise MsltError(
            f"The causes of {sheet.name} ({listing(theirs)}) are not the table's "
            f"({listing(ours)}). Name them alike, or give a life table of all causes."
        )
    return mapping
