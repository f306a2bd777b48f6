"""What every Bayesian fit says about its chains: notes, warnings and frames."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd

from mslt.errors import warn
from mslt.phrases import count, listing
from mslt.stats.mcmc import Posterior

HIGHEST_RHAT = 1.01
LEAST_EFFECTIVE_DRAWS = 400
KEPT = "Kept from the chains:"


def chain_notes(
    posterior: Posterior, terms: Sequence[str], seed: int, design_adjusted: bool = False
) -> list[str]:
    """Describe the sampler's run, and warn of chains that disagree or hold too little."""
    found = posterior.diagnostics
    effective = np.minimum(found.ess_bulk, found.ess_tail)
    chains, iterations, _ = posterior.chains.shape
    sampler = (
        "Gibbs sampling"
        if posterior.acceptance is None
        else f"independence Metropolis-Hastings ({posterior.acceptance:.0%} accepted)"
    )
    notes = [
        f"Posterior: {chains} chains of {iterations:,} by {sampler}, seed {seed}; largest R-hat "
        f"{found.rhat.max():.3f}.",
        describe_draws(posterior),
    ]
    if design_adjusted:
        notes.append("The spread of the posterior draws is adjusted to the design's covariance.")
    for failing, problem in (
        (found.rhat > HIGHEST_RHAT, f"The chains disagree (R-hat above {HIGHEST_RHAT})"),
        (
            effective < LEAST_EFFECTIVE_DRAWS,
            f"The chains hold fewer than {LEAST_EFFECTIVE_DRAWS} effective draws",
        ),
    ):
        if failing.any():
            notes.append(
                warn(
                    f"{problem} for {listing(compress(terms, failing))}, so "
                    "intervals may be wrong. Raise --draws, or merge rare levels and drop terms."
                )
            )
    return notes


def describe_draws(posterior: Posterior) -> str:
    """Say how many of the chains' draws go into life tables, and what they are worth."""
    return (
        f"{KEPT} {count(posterior.size, 'draw')}, with a least effective "
        f"sample size of {posterior.effective_draws.min():,.0f}."
    )


def summary_frame(posterior: Posterior, terms: Sequence[str]) -> pd.DataFrame:
    """Return each term's posterior mean, standard deviation, 95% interval and diagnostics."""
    pooled = posterior.chains.reshape(-1, len(terms))
    lower, upper = np.quantile(pooled, [0.025, 0.975], axis=0)
    estimates = {"estimate": pooled.mean(axis=0), "se": pooled.std(axis=0, ddof=1)}
    return pd.DataFrame(
        {"term": terms, **estimates, "lower": lower, "upper": upper, **vars(posterior.diagnostics)}
    )


def draws_frame(posterior: Posterior, terms: Sequence[str]) -> pd.DataFrame:
    """Return the draws in use as `chain, draw, term, value`, each counted from 1."""
    chain, _ = posterior.places
    draw = np.arange(len(chain)) - np.searchsorted(chain, chain)
    return pd.DataFrame(
        {
            "chain": np.repeat(chain + 1, len(terms)),
            "draw": np.repeat(draw + 1, len(terms)),
            "term": np.tile(terms, len(chain)),
            "value": posterior.draws.ravel(),
        }
    )
