"""Posterior draws of a panel's logits."""

from functools import partial

import numpy as np
import pandas as pd

from mslt.core import parallel
from mslt.models.panel.logit import LogitFit
from mslt.models.posterior import chain_notes, draws_frame, summary_frame
from mslt.models.sampling import Sampling
from mslt.models.uncertainty import Part, covariance
from mslt.stats import mcmc

_CHAINS = 204


def sample_posterior(fitted: LogitFit, sampling: Sampling, part: Part) -> mcmc.Posterior:
    """Sample each logit on its own, since their posteriors are independent, and join the chains."""
    fits, resampling = [block.fit for block in fitted.blocks], sampling.resampling
    seeds = parallel.generator(resampling.seed, _CHAINS).integers(2**31, size=len(fits))
    posteriors = [
        mcmc.sample(
            partial(fit.logit.log_posterior, fit.counts),
            fit.parameters,
            fit.inverse,
            draws=sampling.draws,
            seed=int(seed),
            rows=fit.counts.size,
            jobs=sampling.jobs,
        )
        for fit, seed in zip(fits, seeds, strict=True)
    ]
    posterior = mcmc.Posterior(
        np.concatenate([each.chains for each in posteriors], axis=-1),
        sampling.draws,
        min(each.acceptance or 0.0 for each in posteriors),
    )
    if sampling.is_complex:
        posterior = posterior.adjusted(fitted.inverse, covariance(sampling, [part]))
    return posterior


def describe_posterior(
    posterior: mcmc.Posterior, names: list[str], sampling: Sampling, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the summary of each coefficient, and its draws."""
    notes += chain_notes(posterior, names, sampling.resampling.seed, sampling.is_complex)
    return summary_frame(posterior, names).drop(columns="term"), draws_frame(posterior, names)
