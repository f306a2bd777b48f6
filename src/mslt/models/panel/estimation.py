"""From counts to estimates, their errors and what is reported of them. No rows are needed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Floats
from mslt.models.cells import refuse_age_in_disguise
from mslt.models.panel.coefficients import describe_logits
from mslt.models.panel.counts import Counts, by_age
from mslt.models.panel.logit import estimate_errors, fit_logits
from mslt.models.panel.predictors import Logits, Shares, keep_logits, keep_shares
from mslt.models.panel.terms import Terms
from mslt.models.panel.zeros import ZerosOption, read_zeros
from mslt.models.sampling import Sampling
from mslt.models.uncertainty import Part, Uncertainty, combine
from mslt.phrases import number


@dataclass(frozen=True)
class Specification:
    """A logit as it was asked for. `durations` are the values of that term, if it is one."""

    terms: Terms
    pooled: bool
    impossible: ZerosOption
    penalty: float | None
    durations: Floats | None


@dataclass(frozen=True)
class Estimation:
    """`errors` are those of the predictor's estimates, and then of the `other` parts."""

    predictor: Logits | Shares
    errors: Uncertainty
    details: dict[str, pd.DataFrame]
    statistics: dict[str, float]


def fit_shares(
    counts: Counts, sampling: Sampling, other: Sequence[Part], notes: list[str], first_age: float
) -> Estimation:
    """Take the observed shares of each group and age as the probabilities."""
    years = counts.step.years
    shares, part = keep_shares(counts, sampling)
    notes.append(
        f"Probabilities are the observed shares in age classes of width {number(round(years, 4))}, "
        "without smoothing; a move not seen at an age counts as 0 there."
    )
    details = by_age(counts, first_age, years, None, list(counts.covariates.columns))
    details["coefficients"] = pd.DataFrame(columns=["from", "to", "term", "estimate", "se"])
    moves = details["fitted"]
    seen = moves[moves["observed"] > 0]
    likelihood = float((seen["n"] * seen["observed"] * np.log(seen["observed"])).sum())
    size = len(seen) - len(moves) // len(counts.states.names)
    statistics = {"log-likelihood": likelihood, "parameters": size, "AIC": 2 * (size - likelihood)}
    return Estimation(shares, combine(sampling, [part, *other], notes), details, statistics)


def fit_model(
    counts: Counts,
    sampling: Sampling,
    other: Sequence[Part],
    notes: list[str],
    first_age: float,
    model: Specification,
) -> Estimation:
    """Fit multinomial logits. The classes of the fitted ages run from `first_age`."""
    terms = model.terms
    assert terms.formula is not None
    refuse_age_in_disguise(counts.covariates[list(terms.covariates)], counts.age, counts.sizes)
    variables = dict(counts.covariates.items()) | dict.fromkeys(terms.age_names, counts.age)
    zeros = read_zeros(model.impossible, counts.states, variables)
    penalty = options.positive("--penalty", model.penalty) if model.penalty else 0.0
    fitted = fit_logits(counts, terms.formula, terms.age_names, model.pooled, zeros, penalty, notes)
    part, posterior, refusal = estimate_errors(fitted, sampling, notes), None, ""
    if sampling.interval == "bayes" and fitted.has_zeros:
        refusal = "without a --penalty the posterior is improper"
    elif sampling.interval == "bayes" and sampling.draws:
        # The sampler's diagnostics load more of SciPy than any other fit needs.
        from mslt.models.panel.bayes import sample_posterior

        posterior = sample_posterior(fitted, sampling, part)
        part = replace(part, deviations=posterior.draws - fitted.parameters)
    errors = combine(sampling, [part, *other], notes, refusal)
    details, statistics = describe_logits(fitted, sampling, part, errors, posterior, notes)
    details |= by_age(counts, first_age, counts.step.class_width, fitted.chances())
    logits = keep_logits(fitted, terms.age_names, zeros, model.durations)
    return Estimation(logits, errors, details, statistics)
