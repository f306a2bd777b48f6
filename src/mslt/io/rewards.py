"""A file of rewards, by state or by move."""

import numpy as np
import pandas as pd

from mslt.io.layouts import as_rewards
from mslt.io.sheet import Sheet


def read_rewards(sheet: Sheet) -> pd.DataFrame:
    """Return the columns place, age, origin, destination, account and amount."""
    sheet = as_rewards(sheet)
    sheet.require("from", "reward")

    def texts(role: str, blank: str | None) -> list[str | None]:
        if not sheet.has(role):
            return [blank] * len(sheet)
        labels = sheet.labels(role)
        return [blank if code < 0 else labels.names[code] for code in labels.codes]

    amounts = sheet.numbers("reward")
    sheet.refuse(np.isnan(amounts), "reward", "is no reward. Write 0 for none.")
    for role in ("from", "state"):
        if sheet.has(role):
            sheet.refuse(sheet.labels(role).codes < 0, role, "is no state. Fill it in.")
    frame = pd.DataFrame(
        {
            "place": [sheet.place(row) for row in range(len(sheet))],
            "age": sheet.ages().start if sheet.has("age") else np.nan,
            "origin": texts("from", None),
            "destination": pd.Series(texts("to", None), dtype=object),
            "account": texts("state", "total"),
            "amount": amounts,
        }
    )
    repeated = frame.duplicated(["age", "origin", "destination", "account"]).to_numpy()
    sheet.refuse(repeated, "reward", "repeats an earlier row's age and move. Keep one of them.")
    return frame
