"""`compare`: fitted models side by side, with AIC and likelihood-ratio tests."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from mslt.errors import MsltError, WrongType
from mslt.inputs.covariates import Covariates
from mslt.loading import Saved
from mslt.model import Model
from mslt.notes import Note, distinct_notes, warn
from mslt.phrases import listing, number
from mslt.results.evidence import FIRST_STATES, Evidence

# Formulas are set against each other at this many values of their variables.
POINTS = 1000
# Two searches for one maximum agree to this much of the log-likelihood.
PRECISION = 1e-3
WALD = "Test terms with --measure wald-tests of the larger model, which allows for that."


class _Fitted(NamedTuple):
    name: str
    model: Model
    evidence: Evidence
    statistics: dict[str, float]


def compare(*models: Model | str | os.PathLike[str]) -> pd.DataFrame:
    """Compare models of the same data by AIC and, where they are nested, by likelihood ratio.

    Parameters
    ----------
    models
        Two or more fitted models, or the `.mslt` files that hold them.

    Returns
    -------
    DataFrame
        `model, parameters, log_likelihood, AIC, against, chi2, df, p`. Each model is tested
        `against` the largest of the others that is a special case of it. ``attrs["notes"]`` says
        why a test is missing.
    """
    if len(models) < 2:
        raise MsltError("Give two models or more, as in mslt compare small.mslt large.mslt.")
    fits, notes = [_open(each, place) for place, each in enumerate(models, start=1)], list[Note]()
    for other in fits[1:]:
        _refuse_other_data(fits[0], other)
    fits = _with_first_states(fits, notes)
    is_complex = any(fit.evidence.is_complex for fit in fits)
    if is_complex:
        text = (
            "A likelihood-ratio test does not hold for a weighted or clustered sample, so there is "
            f"none. {WALD} AIC is Lumley and Scott's for a design, where every model has one."
        )
        notes.append(warn("no-likelihood-ratio", text))
    rows = []
    for fit in fits:
        size, value = fit.statistics["parameters"], fit.statistics["log-likelihood"]
        aic = fit.statistics.get("design AIC", np.nan) if is_complex else 2 * (size - value)
        test = {} if is_complex else _test(fit, fits, notes)
        rows.append({"model": fit.name, "parameters": size, "log_likelihood": value, "AIC": aic})
        rows[-1] |= {"against": "", "chi2": np.nan, "df": np.nan, "p": np.nan, **test}
    frame = pd.DataFrame(rows)
    if frame["p"].isna().all() and not any(n.code == "no-likelihood-ratio" for n in notes):
        text = (
            "No model is a special case of a larger one, so there is no likelihood-ratio test. The "
            "lower AIC marks the better model."
        )
        notes.append(Note("not-nested", text))
    frame.attrs["notes"] = distinct_notes(notes)
    return frame


def _open(given: Model | str | os.PathLike[str], place: int) -> _Fitted:
    if isinstance(given, Model):
        name, model = f"model {place}", given
    elif isinstance(given, str | os.PathLike):
        name, saved = os.fspath(given), Saved.open(given)
        if not saved.has("model"):
            raise MsltError(f"{name} holds no fitted model. Save one with --formula and --out.")
        model = saved.model()
    else:
        raise WrongType(
            f"compare takes fitted models or the names of their files, not {type(given).__name__}."
        )
    if model._fit.evidence is None:
        raise MsltError(
            f"{name} was saved by an earlier version, which kept no record of the data behind a "
            "likelihood. Fit it again."
        )
    statistics = dict(model._fit.details["fit"][["statistic", "value"]].to_numpy().tolist())
    return _Fitted(name, model, model._fit.evidence, statistics)


def _refuse_other_data(first: _Fitted, second: _Fitted) -> None:
    both = f"{first.name} and {second.name}"
    if first.evidence.kind != second.evidence.kind:
        raise MsltError(
            f"The likelihoods of {both} cannot be compared: one is of {first.evidence.kind}, and "
            f"the other of {second.evidence.kind}. Fit both in the same way."
        )
    ours, theirs = first.model._fit.covariates, second.model._fit.covariates
    changed = [
        name
        for name in set(ours.names) & set(theirs.names)
        if _values(ours, name) != _values(theirs, name)
    ]
    if first.evidence.has_data_of(second.evidence) and not changed:
        return
    sizes = [
        f"{number(first.statistics[name])} against {number(second.statistics[name])} {name}"
        for name in ("people", "steps", "gaps", "events")
        if first.statistics.get(name) != second.statistics.get(name)
        and name in first.statistics.keys() & second.statistics.keys()
    ]
    how = listing(sizes) or (
        f"the values of {listing(sorted(changed))} differ"
        if changed
        else "their states, ages or weights differ"
    )
    is_weighted = first.evidence.is_complex or second.evidence.is_complex
    raise MsltError(
        f"{both} were fitted to different data: {how}. Fit both to the same rows; a covariate with "
        "missing values drops some from one model only."
        + " With weights or clusters, use --measure wald-tests instead."
        * is_weighted
    )


def _values(covariates: Covariates, name: str) -> set[str]:
    # The range of calendar time depends on how the histories were cut.
    is_key = name in covariates.keys and name in covariates.levels
    return set(map(number, covariates.levels[name])) if is_key else set()


def _with_first_states(fits: list[_Fitted], notes: list[Note]) -> list[_Fitted]:
    """Where some likelihoods include each person's first state, add it to the others."""
    modelled = {fit.statistics.get(FIRST_STATES, 0) for fit in fits}
    if len(modelled) == 1:
        return fits
    if modelled != {0, fits[0].statistics["people"]}:
        raise MsltError(
            "These likelihoods cannot be compared, since they take different people's first states "
            "as given. Give every model the same --true-when and --first-state."
        )
    completed = []
    for fit in fits:
        if (counts := fit.evidence.first_states) is not None:
            counts, own = counts[counts > 0], dict(fit.statistics)
            own["log-likelihood"] += float(counts @ np.log(counts / counts.sum()))
            own["parameters"] += len(counts) - 1
            own.pop("design AIC", None)
            fit = fit._replace(statistics=own)
            text = f"The figures for {fit.name} include the first states, as the others' do."
            notes.append(Note("first-states", text))
        completed.append(fit)
    return completed


def _test(larger: _Fitted, fits: Sequence[_Fitted], notes: list[Note]) -> dict[str, object]:
    if larger.evidence.is_penalised:
        text = (
            f"{larger.name} has a penalty or a prior, so no likelihood-ratio test holds, and its "
            f"AIC is approximate. {WALD}"
        )
        notes.append(warn("no-likelihood-ratio", text))
        return {}
    size = larger.statistics["parameters"]
    for smaller in sorted(fits, key=lambda fit: -fit.statistics["parameters"]):
        freedom = round(size - smaller.statistics["parameters"])
        if freedom < 1 or smaller.evidence.is_penalised:
            continue
        if (at_limit := _restrictions(smaller, larger)) is None:
            continue
        gain = larger.statistics["log-likelihood"] - smaller.statistics["log-likelihood"]
        if gain < -PRECISION:
            text = (
                f"{larger.name} contains {smaller.name} but fits worse, so it has not reached its "
                "highest maximum, and there is no test."
            )
            notes.append(warn("no-likelihood-ratio", text))
            return {}
        if at_limit:
            text = (
                f"{smaller.name} lies on the boundary of {larger.name}, since it holds at 0 "
                f"{listing(at_limit, 4)}. The chi-squared distribution does not hold there: the "
                "true p is smaller, by half for one parameter."
            )
            notes.append(warn("on-boundary", text))
        statistic = max(2 * gain, 0.0)
        p = special.chdtrc(freedom, statistic)
        return {"against": smaller.name, "chi2": statistic, "df": freedom, "p": p}
    return {}


def _restrictions(smaller: _Fitted, larger: _Fitted) -> list[str] | None:
    """Return what only the smaller model holds at 0, or None if it is no special case."""
    ours, theirs = smaller.model._form, larger.model._form
    variants = {smaller.evidence.variant, larger.evidence.variant} - {""}
    if ours is None or theirs is None or len(variants) > 1:
        return None
    random = np.random.default_rng(0)
    youngest, oldest = larger.model._fit.age_span
    ages = random.uniform(youngest, oldest, POINTS)
    durations = random.uniform(0, max(ours.longest, theirs.longest) * 1.2, POINTS)
    values = {}
    for model in (smaller.model, larger.model):
        covariates = model._fit.covariates
        for name in covariates.names:
            if name in covariates.keys or name in covariates.levels:
                values[name] = random.permutation(np.resize(covariates.values(name), POINTS))
            else:
                low, high = covariates.ranges[name]
                values[name] = random.uniform(low, high, POINTS)
    if not ours.lies_within(theirs, pd.DataFrame(values, index=range(POINTS)), ages, durations):
        return None
    return [what for what, value in ours.held.items() if value == 0 and what not in theirs.held]
