"""`--cohort-size`: one number for every cohort, or the people that `--radix` gives each group."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from mslt import options
from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.radix import people_by_state, read_radix
from mslt.notes import Note
from mslt.phrases import fold, listing
from mslt.results.data import TableData

COHORT_SIZE = 100_000


@dataclass(frozen=True)
class People:
    """Those who start `by_state` (groups, S), and the `largest` group of the whole table."""

    by_state: Floats
    largest: float

    def of_groups(self, groups: Ints) -> "People":
        return replace(self, by_state=self.by_state[groups])


CohortSize: TypeAlias = float | People


def with_radix(data: TableData, radix: options.Radix) -> TableData:
    """Keep the amounts behind a table's starting mix, and the file that gave them."""
    if radix is None or options.mix_kind(radix, data.living):
        return data
    amounts, files = read_radix(radix, data.living, data.groups, [])
    inputs = tuple(dict.fromkeys([*data.inputs, *files]))
    return replace(data, people=people_by_state(amounts, data.living), inputs=inputs)


def read_cohort_size(value: Any, data: TableData, notes: list[Note]) -> CohortSize:
    if not (isinstance(value, str) and fold(value) == "radix"):
        return options.positive("--cohort-size", value)
    if data.people is None:
        raise MsltError(
            "--cohort-size radix needs a table that was built with numbers of people in --radix, "
            f"as in --radix {data.living[0]}=1000. Add them, or give --cohort-size a number."
        )
    totals = data.people.sum(axis=-1).round(9)
    sizes = listing(np.unique(totals))
    notes.append(Note("cohort-size", f"The amounts in --radix are people: {sizes} in a group."))
    # Scenarios side by side repeat the groups.
    return People(np.resize(data.people, (len(data.groups), len(data.living))), totals.max())


def scaled(values: Floats, size: CohortSize, by_birth: bool = False) -> Floats:
    """Turn values per person (groups, draws, ages, ...) into a cohort's.

    With `by_birth`, the next axis is the starting state.
    """
    if not isinstance(size, People):
        return size * values
    people = size.by_state if by_birth else size.by_state.sum(axis=-1, keepdims=True)
    return values * people.reshape(len(people), 1, 1, -1, *[1] * (values.ndim - 4))
