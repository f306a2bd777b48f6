"""What is reported of a fitted logit: its coefficients and the measures of its fit."""

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mslt.arrays import Floats
from mslt.models.panel.logit import LogitFit
from mslt.models.sampling import Sampling
from mslt.models.uncertainty import Part, Uncertainty, covariance
from mslt.phrases import listing
from mslt.results.data import ALL
from mslt.results.summaries import summarise

if TYPE_CHECKING:
    from mslt.stats.mcmc import Posterior

LEVEL = 0.95


def describe_logits(
    fitted: LogitFit,
    sampling: Sampling,
    part: Part,
    errors: Uncertainty,
    posterior: "Posterior | None",
    notes: list[str],
) -> tuple[dict[str, pd.DataFrame], dict[str, float]]:
    """Return "coefficients" and any posterior "draws", and the statistics of the fit."""
    labels, mapping = _terms(fitted, notes)
    estimates, sandwich = mapping @ fitted.parameters, covariance(sampling, [part])
    details = {}
    if posterior is not None:
        from mslt.models.panel.bayes import describe_posterior

        names = (labels["from"] + " to " + labels["to"] + ": " + labels["term"]).tolist()
        frame, details["draws"] = describe_posterior(
            posterior.mapped(mapping), names, sampling, notes
        )
    elif errors.kind == "bootstrap" and errors.deviations is not None:
        replicates = estimates + errors.deviations[:, : mapping.shape[1]] @ mapping.T
        found = summarise(estimates, replicates, "percentile", LEVEL)
        frame = pd.DataFrame(found).rename(columns={"value": "estimate"})
    else:
        se = _errors(mapping, sandwich)
        margin = NormalDist().inv_cdf((1 + LEVEL) / 2) * se
        limits = {"lower": estimates - margin, "upper": estimates + margin}
        frame = pd.DataFrame({"estimate": estimates, "se": se, **limits})
    if posterior is None and not sampling.is_complex:
        frame["se_unclustered"] = _errors(mapping, fitted.inverse)
    if fitted.has_zeros:
        frame.loc[labels["is_unsure"], frame.columns[1:]] = np.nan
        frame.loc[labels["is_infinite"], "estimate"] = np.nan
    details["coefficients"] = pd.concat([labels[["from", "to", "term"]], frame], axis=1)

    fits = [block.fit for block in fitted.blocks]
    likelihood = sum(fit.log_likelihood for fit in fits)
    # A penalty leaves fewer effective parameters.
    size = float(sum(len(f.parameters) - np.diag(f.inverse) @ f.logit.precision for f in fits))
    statistics = {"log-likelihood": likelihood, "parameters": size, "AIC": 2 * (size - likelihood)}
    if sampling.is_complex and not fitted.has_zeros:
        information = block_diag(*(fit.information for fit in fits))
        statistics["design AIC"] = 2 * (float((information * sandwich).sum()) - likelihood)
    return details, statistics


def _errors(mapping: Floats, covariance: Floats) -> Floats:
    return np.sqrt(np.maximum(((mapping @ covariance) * mapping).sum(axis=1), 0.0))


def _terms(fitted: LogitFit, notes: list[str]) -> tuple[pd.DataFrame, Floats]:
    """Label the coefficients that were estimated, and map the parameters to them."""
    names, columns = fitted.counts.states.names, fitted.design.columns
    rows, maps, dropped = [], [], []
    for block in fitted.blocks:
        fit, origin = block.fit, ALL if block.origin is None else names[block.origin]
        terms = [(origin, names[to], term) for to in block.outcomes[1:] for term in columns]
        mapping = fit.logit.to_coefficients[1:].reshape(len(terms), -1)[fit.logit.free]
        # A coefficient is infinite if the last step still moved it, in units of its column.
        scales = np.tile(np.diag(fit.logit.unscale), len(block.outcomes) - 1)[fit.logit.free]
        is_unsure = bool(fit.vanishing.any())
        is_infinite = is_unsure & (np.abs(mapping @ fit.last_step) > 1e-4 * scales)
        rows += [
            (*terms[place], is_unsure, infinite)
            for place, infinite in zip(fit.logit.free, is_infinite, strict=True)
        ]
        maps.append(mapping)
        kept = set(fit.logit.free.tolist())
        dropped += [f"{t[2]} ({t[0]} to {t[1]})" for at, t in enumerate(terms) if at not in kept]
    if dropped:
        notes.append(
            f"The data cannot tell these terms from the others, so they are left out: "
            f"{listing(dropped, 6)}. A result that depends on them is refused."
        )
    labels = pd.DataFrame(rows, columns=["from", "to", "term", "is_unsure", "is_infinite"])
    return labels, block_diag(*maps)
