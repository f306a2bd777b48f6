"""What became of every row of a file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Ints
from mslt.errors import MsltError, warn
from mslt.io.columns import Labels
from mslt.io.sheet import Sheet
from mslt.phrases import count, fold, listing

# State codes for a blank, and for "alive, but in which state is not known".
UNKNOWN, ALIVE = -1, -2
BLANK_STATES = ("na", "nan", "n/a", ".")
_NONRESPONSE = re.compile(r"-\d+|9{2,}[78]?|\.[a-z]|refus\w+|(don.?t|not) know\w?|unknown|missing")


@dataclass(frozen=True)
class Account:
    """How many `rows` there were, and how many were left out for each reason."""

    rows: int
    left_out: Mapping[str, int] = field(default_factory=dict)

    @property
    def used(self) -> int:
        return self.rows - sum(self.left_out.values())

    def without(self, reason: str, rows: int) -> "Account":
        """Leave out more rows. `reason` describes them, as in "no age"."""
        if not rows:
            return self
        total = self.left_out.get(reason, 0) + int(rows)
        return Account(self.rows, {**self.left_out, reason: total})

    def frame(self) -> pd.DataFrame:
        """Return `what` became of how many `rows`. They sum to the file's."""
        rows = [(f"left out: {reason}", amount) for reason, amount in self.left_out.items()]
        return pd.DataFrame([("used", self.used), *rows], columns=["what", "rows"])

    def note(self, used_as: str = "used") -> str:
        reasons = "; ".join(f"{reason} ({amount:,})" for reason, amount in self.left_out.items())
        rest = f" Left out: {reasons}." if reasons else ""
        return f"{count(self.rows, 'row')}, {self.used:,} {used_as}.{rest}"


@dataclass(frozen=True)
class People:
    """Each row's person, numbered from 0 in the order of their sorted identifiers, `names`."""

    codes: Ints
    names: Sequence[str]


def identifiers(values: pd.Index) -> pd.Index:
    """Spell identifiers so that one person has one spelling."""
    texts = pd.Index(np.asarray(values)).astype(str).str.strip()
    return texts.str.removesuffix(".0") if pd.api.types.is_float_dtype(values) else texts


def read_people(sheet: Sheet, id: str) -> People:
    """Read identifiers. Unlike other labels, two that differ in letter case are two people."""
    codes, values = pd.factorize(sheet.frame[sheet.column(id)])
    texts = identifiers(values)
    blank = np.append(texts.isin(["", "NA", "."]), True)
    sheet.refuse(blank[codes], id, "identifies nobody. Fill it in, or remove the row.")
    merged, names = pd.factorize(texts, sort=True)
    # Shorter first, so that numbers come in their own order.
    order = np.argsort(names.str.len().to_numpy(), kind="stable")
    return People(np.argsort(order)[merged][codes], names[order].tolist())


def read_states(sheet: Sheet, column: str, alive: options.Names = None) -> Labels:
    """Read a column of observed states. Codes are UNKNOWN for a blank and ALIVE for `alive`."""
    labels = sheet.labels(column, BLANK_STATES)
    vague = set(map(fold, options.names(alive)))
    names = tuple(name for name in labels.names if fold(name) not in vague)
    if not names:
        raise MsltError(f"{sheet.name}: column {column!r} holds no state. Check --state.")
    if suspect := [name for name in names if _NONRESPONSE.fullmatch(fold(name))]:
        sheet.note(
            warn(
                f"Column {column!r} has {listing(suspect)}, counted as a state. If it means that "
                f"the state is not known, add --missing={','.join(suspect)}."
            )
        )
    places = [names.index(name) if name in names else ALIVE for name in labels.names]
    return Labels(np.array([*places, UNKNOWN])[labels.codes], names)
