"""What a fit assumes, as notes, and warnings where the data suggest otherwise."""

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.errors import warn
from mslt.models.hazards.visits import Gaps
from mslt.phrases import count


def assumptions(
    gaps: Gaps,
    covariates: pd.DataFrame,
    age: str,
    months: int | None,
    have_age: bool,
    advancing: bool,
    penalty: float,
) -> list[str]:
    """Return the notes of a fit. `covariates` covers all the rows of the sheet."""
    histories = gaps.histories
    short, usual, long = np.quantile(gaps.lengths, [0, 0.5, 1])
    notes = [
        histories.account.note(),
        f"{count(len(gaps.visit), 'gap')} between visits, of {short:.3g} to {long:.3g} years "
        f"(median {usual:.3g}). Each person's first known state is taken as given.",
        "Rates are per year and log-linear, in continuous time."
        if months is None
        else f"An embedded chain with steps of {count(months, 'month')}: coefficients are log odds "
        "against staying. A gap between two whole numbers of steps is interpolated.",
    ]
    if have_age:
        notes.append(
            "Age advances within each gap."
            if advancing
            else "Age is frozen at each gap's start, which overstates the rates that rise with it."
        )
    if len(covariates.columns):
        notes.append("Covariates come from the earlier visit of each gap.")
    dated, undated = int(gaps.ends_dated.sum()), int(gaps.ends_undated.sum())
    if dated:
        notes.append(
            f"{count(dated, 'death')} taken to happen at the age recorded. If that is only when "
            "each became known, use --deaths interval."
        )
    if _deaths_fall_on_waves(gaps):
        notes.append(
            warn(
                "Most deaths come exactly one usual gap after a visit, so they seem not to be "
                "dated. Taking them as dated overstates life expectancy: add --deaths interval."
            )
        )
    if undated:
        notes.append(f"{count(undated, 'death')} known only to lie between two visits.")
    if unknown := int((histories.state[gaps.visit + 1] < 0).sum()):
        notes.append(f"{count(unknown, 'visit')} used as alive, state unknown.")
    if penalty:
        notes.append(f"Coefficients other than intercepts are shrunk by --penalty {penalty:g}.")
    return notes + [
        warn(
            f"{name} rises with time, but is held fixed within gaps and in the life table. Only "
            f"{age} advances: write the term as a function of it, such as I({age} - 70)."
        )
        for name, column in covariates.select_dtypes("number").items()
        if _follows_age(gaps, column.to_numpy(dtype=float))
    ]


def _deaths_fall_on_waves(gaps: Gaps) -> bool:
    dies = gaps.ends_dated
    if dies.sum() < 10 or dies.all():
        return False
    return bool(np.isclose(gaps.lengths[dies], np.median(gaps.lengths[~dies]), 1e-3).mean() > 0.7)


def _follows_age(gaps: Gaps, values: Floats) -> bool:
    """Say whether a covariate is age in disguise: it keeps pace with it, or is nearly a copy."""
    before, after = (values[gaps.histories.rows[gaps.visit + step]] for step in (0, 1))
    changes = (after - before)[~np.isnan(after - before)]
    if not len(changes) or (changes > 0).mean() < 0.5:
        return False
    keeps_pace = np.abs(after - before - gaps.lengths)[~np.isnan(after - before)] < 0.01
    known = ~np.isnan(before)
    with np.errstate(divide="ignore", invalid="ignore"):
        likeness = np.corrcoef(before[known], gaps.ages[known])[0, 1] if known.sum() > 2 else 0.0
    return bool(keeps_pace.mean() > 0.5 or likeness > 0.98)
