"""What a typed file declares about a column: its levels, their codes and their order."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from mslt.io.columns import Labels, natural_order
from mslt.notes import Note
from mslt.phrases import Level, fold


@dataclass(frozen=True)
class Declared:
    """One column's levels, whether or not any row has them.

    Attributes
    ----------
    codes
        The label of each code.
    among_numbers
        The labels of a column that stays numbers, since only some of its values have one.
    notes
        What to say if the column is used.
    """

    names: tuple[str, ...] = ()
    ordered: bool = False
    codes: Mapping[str, str] = field(default_factory=dict)
    among_numbers: Mapping[float, str] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()

    @cached_property
    def _known(self) -> dict[str, tuple[int | None, list[str]]]:
        known: dict[str, tuple[int | None, list[str]]] = {}
        for rank, name in enumerate(self.names):
            known.setdefault(fold(name), (rank if self.ordered else None, []))
        for code, name in self.codes.items():
            known.setdefault(fold(name), (None, []))[1].append(code)
        return known

    def labels_of(self, codes: Collection[str]) -> list[str]:
        """Return the labels that stand for these codes and for no others."""
        wanted = set(codes)
        found = [self.codes[code] for code in codes if code in self.codes]
        return [name for name in found if wanted.issuperset(self._known[fold(name)][1])]

    def level(self, name: str) -> str:
        """Return a label with its rank and codes, if it has any."""
        rank, codes = self._known.get(fold(name), (None, []))
        return name if rank is None and not codes else Level(name, rank, tuple(codes))

    def arranged(self, labels: Labels, others: Iterable[str] = ()) -> Labels:
        """Put labels in the declared order, together with `others` that no row here has."""
        spelling = {fold(name): name.strip() for name in (*others, *labels.names) if name.strip()}
        names = in_order(map(self.level, spelling.values()))
        places = {name: place for place, name in enumerate(names)}
        recoded = np.array([*(places[name] for name in labels.names), -1])
        return Labels(recoded[labels.codes], tuple(names))

    def categories(self, values: pd.Categorical, others: Iterable[str] = ()) -> pd.Categorical:
        labels = self.arranged(Labels(values.codes, tuple(values.categories)), others)
        # pandas would turn the levels into plain text.
        names = pd.Index(labels.names, dtype=object)
        return pd.Categorical.from_codes(labels.codes, names, ordered=self.ordered)


def joined(columns: Sequence[Declared]) -> Declared:
    """Keep an order that all the columns follow, and codes if none has two meanings."""
    fullest = max(columns, key=lambda own: len(own.names))
    names = tuple(dict.fromkeys(name for own in (fullest, *columns) for name in own.names))
    codes = {code: name for own in columns for code, name in own.codes.items()}
    is_ordered = all(
        own.ordered and own.names == tuple(name for name in fullest.names if name in own.names)
        for own in columns
    )
    agree = all(fold(codes[c]) == fold(name) for own in columns for c, name in own.codes.items())
    return Declared(names, is_ordered, codes if agree else {})


def in_order(names: Iterable[str]) -> list[str]:
    """Sort labels: in their declared order if they have one, and otherwise naturally."""

    def key(name: str) -> tuple[float, object]:
        rank = name.rank if isinstance(name, Level) else None
        return np.inf if rank is None else rank, natural_order(name)

    return sorted(names, key=key)
