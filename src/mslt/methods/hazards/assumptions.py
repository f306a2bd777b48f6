"""The notes that say what a fit has assumed."""

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.inputs.follow_up import PERIOD
from mslt.methods.hazards.intervals import VisitIntervals
from mslt.methods.hazards.specification import Specification
from mslt.notes import Note, warn
from mslt.phrases import count


def assumptions(
    intervals: VisitIntervals,
    covariates: pd.DataFrame,
    model: Specification,
    have_age: bool,
) -> list[Note]:
    """Return the notes of a fit. `covariates` has a row for each visit."""
    histories, age = intervals.histories, model.age_names[0]
    months, advancing, penalty = model.months, model.advancing, model.penalty
    short, usual, long = np.quantile(intervals.lengths, [0, 0.5, 1])
    notes = [
        *histories.account.notes(),
        Note(
            "visits",
            f"{count(len(intervals.visit), 'gap')} between visits, of {short:.3g} to {long:.3g} "
            f"years (median {usual:.3g})."
            + " Each person's first known state is taken as given."
            * (not intervals.is_drawn.any()),
        ),
        Note(
            "model",
            "Rates are per year and log-linear, in continuous time."
            if months is None
            else f"An embedded chain with steps of {count(months, 'month')}: coefficients are log "
            "odds against staying. A gap between two whole numbers of steps is interpolated.",
        ),
    ]
    if have_age:
        notes.append(
            Note(
                "age-within-gap",
                "Age advances within each gap."
                if advancing
                else "Age is frozen at each gap's start, which overstates the rates that rise with "
                "it.",
            )
        )
    for name in model.calendar:
        notes.append(
            Note(
                "calendar-term",
                f"{name} is calendar time, and advances within each gap. A table holds it at one "
                f"value, as a period table does: choose that with --profile {name}=YEAR.",
            )
        )
    covariates = covariates.drop(columns=list(model.calendar))
    if len(covariates.columns):
        notes.append(Note("covariates", "Covariates come from the earlier visit of each gap."))
    dated, undated = int(intervals.ends_dated.sum()), int(intervals.ends_undated.sum())
    if dated:
        notes.append(
            Note(
                "dated-deaths",
                f"{count(dated, 'death')} taken to happen at the age recorded. If that is only "
                "when each became known, use --deaths interval.",
            )
        )

    if undated:
        notes.append(
            Note(
                "interval-deaths",
                f"{count(undated, 'death')} known only to lie between two visits.",
            )
        )
    if unknown := int((histories.state[intervals.visit + 1] < 0).sum()):
        notes.append(
            Note("alive-unknown", f"{count(unknown, 'visit')} used as alive, state unknown.")
        )
    if penalty:
        notes.append(
            Note(
                "penalty",
                f"Coefficients other than intercepts are shrunk by --penalty {penalty:g}.",
            )
        )
    return notes + [
        warn(
            "age-in-disguise",
            f"{name} rises with time, but is held fixed within gaps and in the life table. Only "
            f"{age} advances: write the term as a function of it, such as I({age} - 70). If it is "
            f"calendar time, add --year {name}.",
        )
        for name, column in covariates.select_dtypes("number").items()
        if name != PERIOD and _follows_age(intervals, column.to_numpy(dtype=float))
    ]


def _follows_age(intervals: VisitIntervals, values: Floats) -> bool:
    """Say whether a covariate is age in disguise: it keeps pace with it, or is nearly a copy."""
    before, after = (values[intervals.visit + step] for step in (0, 1))
    changes = (after - before)[~np.isnan(after - before)]
    if not len(changes) or (changes > 0).mean() < 0.5:
        return False
    keeps_pace = np.abs(after - before - intervals.lengths)[~np.isnan(after - before)] < 0.01
    known = ~np.isnan(before)
    with np.errstate(divide="ignore", invalid="ignore"):
        likeness = (
            np.corrcoef(before[known], intervals.ages[known])[0, 1] if known.sum() > 2 else 0.0
        )
    return bool(keeps_pace.mean() > 0.5 or likeness > 0.98)
