"""The columns of individual records that say who a row is about, and in which state."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Ints
from mslt.errors import MsltError, warn
from mslt.io.sheet import Labels, Sheet
from mslt.phrases import fold, listing

# State codes for a blank, and for "alive, but in which state is not known".
UNKNOWN, ALIVE = -1, -2
BLANK_STATES = ("na", "nan", "n/a", ".")
_NONRESPONSE = re.compile(r"-\d+|9{2,}[78]?|\.[a-z]|refus\w+|(don.?t|not) know\w?|unknown|missing")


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
