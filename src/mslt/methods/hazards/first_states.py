"""How the true state at a first visit depends on age and covariates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.inputs import syntax
from mslt.methods.hazards.intervals import VisitIntervals
from mslt.methods.hazards.specification import Specification
from mslt.notes import Note, warn
from mslt.phrases import INTERCEPT, listing
from mslt.rate_models.terms import learn_terms
from mslt.stats.recording import Recording

# A chi-squared this far above its mean is no chance, and moves expectancies by about a quarter of
# their standard error. Both grow with the sample.
TELLING = 25.0


class FirstTerms(NamedTuple):
    """Z terms of the first state's logit, beside its intercept.

    Attributes
    ----------
    rows : (R, Z)
        Centred, orthogonal columns; 0 for a path whose first state is given.
    scaling : (Z, Z)
        Turns their parameters into the coefficients of `names`.
    """

    names: Sequence[str]
    rows: Floats
    scaling: Floats


def first_terms(
    intervals: VisitIntervals,
    covariates: pd.DataFrame,
    model: Specification,
    variables: Sequence[str],
    recording: Recording,
) -> FirstTerms:
    """Read `--first-formula`, or warn if one is needed for some of the rates' `variables`."""
    notes, is_drawn = intervals.histories.sheet.notes, intervals.is_drawn
    visits, formula = intervals.first_visits[is_drawn], model.recording.first_formula
    ages = dict.fromkeys(model.age_names, intervals.histories.age[visits])
    frame = covariates.iloc[visits].reset_index(drop=True).assign(**ages)
    if formula is None or not recording.free[-1].any():
        if recording.free[-1].any() or recording.fixed[-1].any():
            notes += _one_for_all(frame[list(variables)], intervals, recording)
        return FirstTerms((), np.zeros((len(is_drawn), 0)), np.eye(0))
    terms, x, _ = learn_terms([formula], frame, model.age_names, model.calendar, 0.0)
    if terms.names[0] != INTERCEPT:
        raise MsltError(f"--first-formula {formula!r} needs an intercept. Remove the 0 or -1.")
    rows = np.zeros((len(is_drawn), len(terms.names) - 1))
    rows[is_drawn] = x[:, 1:]
    text = f"The true state at a first visit follows a multinomial logit on {formula}."
    notes.append(Note("first-formula", text))
    return FirstTerms(terms.names[1:], rows, terms.scalings[0][1:, 1:])


def _one_for_all(
    frame: pd.DataFrame, intervals: VisitIntervals, recording: Recording
) -> list[Note]:
    """Warn where the first records vary with a column of `frame`, which has a row for each."""
    visits = intervals.first_visits[intervals.is_drawn]
    in_doubt, states = (~intervals.codes.is_certain[visits]).sum(), intervals.codes.code[visits]
    records, related = _directions(pd.Series(states, dtype="category")), []
    for name in frame:
        own = _directions(frame[name])
        # The sum of squared canonical correlations, for as many people as it can mislead about.
        if (
            in_doubt * ((own.T @ records) ** 2).sum()
            > TELLING + 2 * own.shape[1] * records.shape[1]
        ):
            related.append(name)
    if not related:
        return []
    formula = " + ".join(map(syntax.quoted, related))
    place = "" if recording.free[-1].any() else " in place of --first-state"
    return [
        warn(
            "first-states-vary",
            f"The states recorded at first visits vary with {listing(related)}, but the true ones "
            f"are given one distribution, which biases the rates. Add --first-formula '{formula}'"
            f"{place}.",
        )
    ]


def _directions(column: pd.Series) -> Floats:
    """Return orthonormal columns that span a centred number, or a category's dummies."""
    is_number = pd.api.types.is_numeric_dtype(column)
    x = (column.to_frame() if is_number else pd.get_dummies(column)).to_numpy(dtype=float)
    vectors, sizes, _ = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    return vectors[:, sizes > 1e-9 * np.linalg.norm(x)]
