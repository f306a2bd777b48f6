"""A result as a paper's table: a row for each group, a column for each state."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mslt.inputs.states import ALL
from mslt.notes import Note
from mslt.report import text, wording
from mslt.report.subject import Subject
from mslt.results.blanks import REASON, SUPPRESSED
from mslt.results.rows import label_columns, ranks, row_codes, value_column, varying

BLANK = "n/a"
UNCLEAR = "‡"
UNCLEAR_GAP = f"{UNCLEAR} The gap may be 0, so its share means little."
BY_START = Note(
    "summary",
    'The table is for everyone alive at each age. For each starting state, add --only "start=*".',
)
# Columns after a value that a paper's table leaves out.
_DIAGNOSTICS = ("se", "lower", "upper", "p_greater", "df", "rhat", "mode", REASON)


@dataclass(frozen=True)
class Summary:
    """Cells of text after `labels` columns of labels, with what the reader must be told."""

    frame: pd.DataFrame
    labels: int
    caption: str
    footnotes: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()
    # Where rows were left out of the middle, the place of the first one after them.
    cut: int = 0

    @property
    def legend(self) -> str:
        return " ".join([self.caption, *self.footnotes])

    @property
    def said(self) -> list[Note]:
        """The notes for a format that has no place for a caption."""
        return [Note("summary", f"Table: {self.legend}"), *self.notes]

    def columns(self) -> list[text.TextColumn]:
        return [
            text.TextColumn(text.cell(name), list(map(text.cell, column)), place >= self.labels)
            for place, (name, column) in enumerate(self.frame.items())
        ]

    def for_spreadsheet(self) -> pd.DataFrame:
        """Return bare numbers as numbers, and other cells with a minus that starts no formula."""

        def typed(cell: str) -> float | str:
            return float(cell) if re.fullmatch(r"-?[\d.]+", cell) else cell.replace("-", "−")

        cells = self.frame.iloc[:, self.labels :].map(typed)
        return pd.concat([self.frame.iloc[:, : self.labels], cells], axis=1)

    def without_age(self) -> "Summary":
        """Leave one age to the caption, which has it."""
        labels = self.frame.iloc[:, : self.labels]
        if "age" not in labels or varying(labels, ["age"]):
            return self
        kept = np.arange(self.frame.shape[1]) != list(labels).index("age")
        return replace(self, frame=self.frame.loc[:, kept], labels=self.labels - 1)


def summarise(subject: Subject, result: pd.DataFrame) -> Summary:
    """Lay out `result`, the answer to the subject's question."""
    frame, value = subject.main_rows(result), value_column(result)
    reasons = frame[REASON].dropna() if subject.data.has_reasons and REASON in frame else []
    notes = (BY_START,) if len(frame) < len(result) and not subject.asked.get("by_birth") else ()
    known = subject.identified(frame)
    footnotes: tuple[str, ...] = () if known.all() else (text.NOT_IDENTIFIED,)
    caption = _caption(subject, frame)
    if value is not None and len(reasons):
        kinds = (why if why.startswith(SUPPRESSED) else "Too few data" for why in reasons)
        footnotes += (f"{BLANK}: {'; or '.join(dict.fromkeys(map(str.lower, kinds)))}.",)
    # Statistics of fit have no scale in common.
    if value is None or ("statistic" in frame and "age" not in frame):
        written = text.columns(text.marked(frame, known), subject.digits)
        cells = pd.DataFrame({column.name: column.cells for column in written})
        labels = max((place + 1 for place, c in enumerate(written) if not c.numeric), default=0)
        return Summary(cells, labels, caption, footnotes, notes)

    rows = frame[subject.labels.naming(label_columns(frame))]
    if subject.comparison == "explained":
        rows, cells = _with_gaps(subject, frame, rows)
        footnotes += (UNCLEAR_GAP,) * any(UNCLEAR in cell for cell in cells)
        known = known[rows.index]
    else:
        cells = _cells(subject, frame)
    cells = [cell + text.DAGGER * (not sure) for cell, sure in zip(cells, known, strict=True)]
    if "start" in rows and (rows["start"] == ALL).all():
        rows = rows.drop(columns="start")
    across = next((n for n in ("state", "to") if n in rows and "term" not in rows), None)
    if across is None:
        further = [n for n in frame.loc[:, value:].columns[1:] if not _is_diagnostic(n)]
        more = {
            name: _cells(subject, frame[[name]].set_axis(["value"], axis=1)) for name in further
        }
        table = rows.assign(**{value: cells}, **more).reset_index(drop=True)
        return Summary(table, rows.shape[1], caption, footnotes, notes)
    keys = list(rows.columns.drop(across))
    places, states = row_codes(rows, keys), text.state_order(rows, across)
    states.sort(key=lambda state: ranks([state], subject.data.order.get("state", ())))
    grid = np.full((places.max(initial=-1) + 1, len(states)), BLANK, dtype=object)
    grid[places, pd.Index(states).get_indexer(rows[across])] = cells
    front = rows[keys].iloc[np.unique(places, return_index=True)[1]].reset_index(drop=True)
    table = pd.concat([front, pd.DataFrame(grid, columns=states)], axis=1)
    return Summary(table, len(keys), caption, footnotes, notes)


def _is_diagnostic(name: str) -> bool:
    return name in _DIAGNOSTICS or name.startswith(("se_", "ess"))


def _cells(subject: Subject, frame: pd.DataFrame, unit: str = "") -> list[str]:
    """Write each value with its interval. Statistics and terms have their own scales."""
    value = str(value_column(frame))
    scales = row_codes(frame, [name for name in ("statistic", "term") if name in frame])
    places = [wording.places(subject, frame[scales == own]) for own in np.unique(scales)]
    if "term" in frame and subject.digits is None:
        places = [wording.telling_apart(frame[scales == own], n) for own, n in enumerate(places)]
    numbers = frame[[value, "lower", "upper"] if "lower" in frame else [value]].to_numpy(float)
    cells = []
    for scale, row in zip(scales, numbers, strict=True):
        middle, *ends = (f"{amount:z.{places[scale]}f}{unit}" for amount in row)
        limits = BLANK if np.isnan(row).any() else " to ".join(ends)
        cells.append(BLANK if np.isnan(row[0]) else f"{middle} ({limits})" if ends else middle)
    return cells


def _with_gaps(
    subject: Subject, shares: pd.DataFrame, rows: pd.DataFrame
) -> tuple[pd.DataFrame, list[str]]:
    """Put each gap above the share of it that is explained. Rows are indexed as in `shares`."""
    gap = subject.without("adjusted")
    gaps = shares[label_columns(shares)].merge(gap.frame(), how="left")
    amounts = {name: 100 * shares[name] for name in ("value", "lower", "upper") if name in shares}
    whole = subject if subject.digits is not None else replace(subject, digits=0)
    percents = _cells(whole, shares.assign(**amounts), "%")
    marks = np.where(wording.is_clear(gaps), "", UNCLEAR)
    pairs = zip(_cells(gap, gaps), map("".join, zip(percents, marks, strict=True)), strict=True)
    rows = rows.reset_index(drop=True).iloc[np.repeat(np.arange(len(rows)), 2)].copy()
    names = ["gap in years" if "years" in gaps else "gap", "share explained"] * len(shares)
    rows.insert(rows.shape[1], "result", names, allow_duplicates=True)
    return rows, [cell for pair in pairs for cell in pair]


def _caption(subject: Subject, frame: pd.DataFrame) -> str:
    one_age = "age" in frame and len(frame) and not varying(frame, ["age"])
    at = f", {subject.labels.word('age', frame['age'].iloc[0])}" if one_age else ""
    limits = f", with {wording.interval(subject)}s" if "lower" in frame else ""
    born = " The start is the state at the table's first age." * ("by_birth" in subject.asked)
    return f"{wording.title(subject)}{at}{wording.end(subject)}{limits}.{born}"
