"""What became of every row of a file."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from mslt.phrases import count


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
