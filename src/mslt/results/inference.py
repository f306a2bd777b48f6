"""What follows from a model's coefficients and their covariance: ratios, and tests of terms."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from mslt.arrays import Floats, Ints
from mslt.inputs.states import ALL
from mslt.notes import Note
from mslt.phrases import INTERCEPT

HAZARD_RATIOS, ODDS_RATIOS, WALD_TESTS = "hazard-ratios", "odds-ratios", "wald-tests"
RATIOS = (HAZARD_RATIOS, ODDS_RATIOS)
OBSERVED_EXPECTED = "observed-expected"
# The terms under which the log odds of uncertain records stand among the coefficients.
MISCLASSIFICATION, FIRST_STATE = "misclassification", "first state"
# A correlation matrix whose least eigenvalue is under this has no inverse to speak of.
SINGULAR = 1e-12

_PER_UNIT = (
    "for one unit more of `term`, or for its level against the first. A column of a spline, or a "
    "term that is also in an interaction, has no meaning alone."
)
NOTES = {
    HAZARD_RATIOS: Note("measure", f"Each ratio multiplies the transition rate {_PER_UNIT}"),
    ODDS_RATIOS: Note(
        "measure",
        "Each ratio multiplies the odds of `to`, against the state that has no coefficients, "
        + _PER_UNIT,
    ),
    WALD_TESTS: Note(
        "measure",
        "Each row tests that all `df` coefficients of a term are 0, with the covariance that "
        "gives their errors. Where `df_design` is shown, `p` is from the adjusted F distribution.",
    ),
    OBSERVED_EXPECTED: Note(
        "measure",
        "`expected` is what the model gives for the same people, with their own covariates and "
        "earlier states. Survival runs from its first age. `n` is the number seen or at risk, and "
        "says how far `observed` can be trusted.",
    ),
}


def with_ratios(
    details: Mapping[str, pd.DataFrame], traits: Collection[str]
) -> dict[str, pd.DataFrame]:
    """Add the ratios that suit a model, given its table's `traits`."""
    coefficients = details.get("coefficients")
    if coefficients is None or "from" not in coefficients or coefficients.empty:
        return dict(details)
    name = ODDS_RATIOS if "panel" in traits or "embedded" in traits else HAZARD_RATIOS
    return {**details, name: ratios(coefficients)}


def why_not(name: str, details: Collection[str]) -> str:
    """Say why a table lacks ratios, tests or a check of fit."""
    if "coefficients" not in details:
        return "needs a fitted model. Add --formula to spells, panel, hazards or cross-section."
    if name == HAZARD_RATIOS and ODDS_RATIOS in details:
        return f"is for models of rates, and this is a logit. Ask for {ODDS_RATIOS}."
    if name == ODDS_RATIOS and HAZARD_RATIOS in details:
        return f"is for logits, and this is a model of rates. Ask for {HAZARD_RATIOS}."
    if "counts" in details and ODDS_RATIOS not in details:
        return "needs a regression. Add --formula."
    if name in RATIOS:
        return "does not apply to a probit, whose coefficients give no ratio. Ask for coefficients."
    return "is not in files saved by earlier versions. Fit the model again."


def ratios(coefficients: pd.DataFrame) -> pd.DataFrame:
    """Return the exponentials of the covariates' coefficients, in the same columns."""
    terms = coefficients["term"].str.partition(": ")[0]
    frame = coefficients[~terms.isin([INTERCEPT, MISCLASSIFICATION, FIRST_STATE])]
    with np.errstate(over="ignore"):
        found = {n: np.exp(frame[n]) for n in frame.columns.intersection(["lower", "upper"])}
        ratio = np.exp(frame["estimate"])
    errors = {n: ratio * frame[n] for n in frame.columns.intersection(["se", "se_unclustered"])}
    return frame.assign(estimate=ratio, **errors, **found).reset_index(drop=True)


def wald_tests(
    coefficients: pd.DataFrame, covariance: Floats, whole: Mapping[str, str]
) -> pd.DataFrame:
    """Test each term of each transition, and of all together. `whole` has each column's term."""
    frame = coefficients.assign(term=coefficients["term"].map(whole), column=coefficients["term"])
    frame = frame.reset_index(drop=True)
    frame = frame[frame["term"].notna() & (coefficients["term"] != INTERCEPT).to_numpy()]
    moves = [name for name in ("from", "to") if name in frame]
    tests = []
    for term, own in frame.groupby("term", sort=False):
        parts = [(key, part) for key, part in own.groupby(moves, sort=False)] if moves else []
        if len(parts) != 1:
            parts.insert(0, ((ALL,) * len(moves), own))
        tests += [(*key, term, *_wald(part, covariance)) for key, part in parts]
    found = pd.DataFrame(tests, columns=[*moves, "term", "chi2", "df", "df_design", "p"])
    return found.drop(columns=["df_design"] * bool(found["df_design"].isna().all()))


def _wald(rows: pd.DataFrame, covariance: Floats) -> tuple[float, int, float, float]:
    from scipy import special

    if "shared" in rows:
        rows = rows[(rows["shared"] == "") | ~rows.duplicated(["shared", "column"])]
    places: Ints = rows.index.to_numpy()
    size, freedom = len(rows), float(rows["df"].min()) if "df" in rows else np.nan
    errors = rows["se"].to_numpy(dtype=float)
    if not (errors > 0).all() or freedom < size:
        return np.nan, size, freedom, np.nan
    correlation = covariance[np.ix_(places, places)] / np.outer(errors, errors)
    if np.linalg.eigvalsh(correlation)[0] < SINGULAR:
        return np.nan, size, freedom, np.nan
    scores = rows["estimate"].to_numpy() / errors
    statistic = float(scores @ np.linalg.solve(correlation, scores))
    if np.isnan(freedom):
        return statistic, size, freedom, special.chdtrc(size, statistic)
    # Korn and Graubard (1990). For one coefficient it is Student's test, as the limits are.
    rest = freedom - size + 1
    return statistic, size, freedom, special.fdtrc(size, rest, statistic * rest / (freedom * size))
