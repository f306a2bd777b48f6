"""What a table records of its groups' data: their counts, and why some have no figures."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd


@dataclass(frozen=True)
class Screening:
    """Kept by the methods that offer `--keep-going` and `--suppress`.

    Attributes
    ----------
    evidence
        A row for each group, as `reliability.evidence` makes it.
    blanks
        The reason for each group that is in no block.
    """

    evidence: pd.DataFrame
    keep_going: bool = False
    suppresses: bool = False
    blanks: Mapping[int, str] = field(default_factory=dict)

    def repeated(self, times: int) -> Self:
        """Return the record of a table whose groups are listed several times over."""
        size, blanks = len(self.evidence), self.blanks.items()
        return replace(
            self,
            evidence=pd.concat([self.evidence] * times, ignore_index=True),
            blanks={turn * size + group: text for turn in range(times) for group, text in blanks},
        )

    def record(self) -> dict[str, Any]:
        blanks = [{"group": group, "reason": text} for group, text in self.blanks.items()]
        return vars(self) | {"blanks": blanks}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        blanks = {int(each["group"]): str(each["reason"]) for each in record["blanks"]}
        switches = bool(record["keep_going"]), bool(record["suppresses"])
        return cls(record["evidence"].astype(float), *switches, blanks)
