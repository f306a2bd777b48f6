"""The table of a model's coefficients, and what a Bayesian fit says about its chains."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats
from mslt.notes import Note, warn
from mslt.phrases import count, listing
from mslt.results import inference
from mslt.results.summaries import normal_limits, summarise

if TYPE_CHECKING:
    from mslt.inputs.survey import Survey
    from mslt.stats.mcmc import Posterior

HIGHEST_RHAT = 1.01
LEAST_EFFECTIVE_DRAWS = 400
LEVEL = 0.95
# The details that hold estimated probabilities, with limits.
PROBABILITIES = ("misclassification", "first-state")


@dataclass(frozen=True)
class Coefficients:
    """A model's frames "coefficients" and, if it has chains, "draws".

    `draws` (D, K) are what the limits are percentiles of; None where they are normal.
    """

    frames: dict[str, pd.DataFrame]
    draws: Floats | None
    covariance: Floats

    def blank(self, no_error: Bools, no_estimate: Bools) -> None:
        """Empty the cells that the data do not determine."""
        frame = self.frames["coefficients"]
        frame.loc[no_error, "se":] = np.nan
        frame.loc[no_estimate, "estimate"] = np.nan


def tabulate_coefficients(
    labels: pd.DataFrame,
    estimates: Floats,
    covariance: Floats,
    survey: "Survey",
    notes: list[Note],
    *,
    unclustered: Floats | None = None,
    replicates: Floats | None = None,
    posterior: "Posterior | None" = None,
    names: Sequence[str] = (),
) -> Coefficients:
    """Return the table of K coefficients, with limits at `LEVEL`.

    Parameters
    ----------
    covariance, unclustered : (K, K)
        Under the sample's design, and as the likelihood alone gives it.
    replicates : (draws, K), optional
    posterior, names
        Chains, and what to call each coefficient in them. They replace `covariance`.
    """
    frames, further = {}, {}
    if posterior is not None:
        notes += chain_notes(posterior, names, survey.resampling.seed, survey.is_complex)
        replicates = posterior.chains.reshape(-1, len(names))
        estimates, further = replicates.mean(axis=0), vars(posterior.diagnostics)
        frames["draws"] = draws_frame(posterior, names)
    elif unclustered is not None and not survey.is_complex:
        further = {"se_unclustered": _standard_errors(unclustered)}
    notes += survey.cautions_for(len(estimates))
    if replicates is not None:
        covariance = np.atleast_2d(np.cov(replicates, rowvar=False))
    frame = labels.assign(estimate=estimates, se=_standard_errors(covariance))
    frame = frame.assign(**_limits(frame, replicates, LEVEL), **further)
    return Coefficients({"coefficients": frame, **frames}, replicates, covariance)


def coefficients_at(
    details: Mapping[str, pd.DataFrame], draws: Floats | None, held: float, level: float
) -> Mapping[str, pd.DataFrame]:
    """Return `details` with the coefficients' limits, `held` at one coverage, at another."""
    details = {
        name: with_probability_limits(each, level) if name in PROBABILITIES else each
        for name, each in details.items()
    }
    frame = details.get("coefficients")
    if frame is None or level == held or "lower" not in frame:
        return details
    known = frame["lower"].notna()
    changed = frame.assign(
        **{n: np.where(known, v, np.nan) for n, v in _limits(frame, draws, level).items()}
    )
    if draws is None and not any(
        np.allclose(_limits(frame, None, each)["lower"][known], frame["lower"][known])
        for each in (held, LEVEL)
    ):
        text = (
            "This file does not hold the coefficients' draws, so these limits are normal, from se. "
            "For percentiles, fit the model again."
        )
        changed.attrs["notes"] = (warn("normal-limits", text),)
    ratios = dict.fromkeys(details.keys() & inference.RATIOS, inference.ratios(changed))
    return {**details, "coefficients": changed, **ratios}


def with_freedom(frame: pd.DataFrame, draws: Floats | None, freedom: Floats) -> pd.DataFrame:
    """Return coefficients with Student's limits, and their degrees of freedom in a column `df`."""
    if np.isinf(freedom).all():
        return frame
    frame = frame.assign(df=np.where(np.isinf(freedom), np.nan, freedom))
    known = frame["lower"].notna() & (freedom > 0)
    found = {"se": frame["se"], **_limits(frame, draws, LEVEL)}
    return frame.assign(**{name: np.where(known, v, np.nan) for name, v in found.items()})


def with_probability_limits(frame: pd.DataFrame, level: float = LEVEL) -> pd.DataFrame:
    """Return a frame of `probability` and `se` with limits that are normal in the log odds.

    Within two errors of 0 or 1 those would span nearly everything, so there they are plain.
    """
    se, freedom = frame["se"].to_numpy(), _freedom(frame)
    p = frame["probability"].where(frame["se"].notna()).to_numpy()
    logits = normal_limits(np.log(p / (1 - p)), se / (p * (1 - p)), level, freedom)
    is_near = np.minimum(p, 1 - p) < 2 * se
    found = {
        name: np.where(is_near, plain.clip(0, 1), (1 + np.tanh(logits[name] / 2)) / 2)
        for name, plain in normal_limits(p, se, level, freedom).items()
    }
    return frame.assign(**found)


def _freedom(frame: pd.DataFrame) -> Floats | float:
    return frame["df"].fillna(np.inf).to_numpy() if "df" in frame else np.inf


def _limits(frame: pd.DataFrame, draws: Floats | None, level: float) -> dict[str, Floats]:
    estimates, freedom = frame["estimate"].to_numpy(), _freedom(frame)
    if draws is None:
        return normal_limits(estimates, frame["se"].to_numpy(), level, freedom)
    found = summarise(estimates, draws, "percentile", level, freedom)
    return {"lower": found["lower"], "upper": found["upper"]}


def _standard_errors(covariance: Floats) -> Floats:
    return np.sqrt(np.maximum(np.diag(covariance), 0.0))


def chain_notes(
    posterior: "Posterior", terms: Sequence[str], seed: int, design_adjusted: bool = False
) -> list[Note]:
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
        Note(
            "posterior",
            f"Posterior: {chains} chains of {iterations:,} by {sampler}, seed {seed}; largest "
            f"R-hat {found.rhat.max():.3f}.",
        ),
        describe_draws(posterior),
    ]
    if design_adjusted:
        notes.append(
            Note(
                "posterior",
                "The spread of the posterior draws is adjusted to the design's covariance.",
            )
        )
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
                    "poor-chains",
                    f"{problem} for {listing(compress(terms, failing))}, so "
                    "intervals may be wrong. Raise --draws, or merge rare levels and drop terms.",
                )
            )
    return notes


def describe_draws(posterior: "Posterior") -> Note:
    """Say how many of the chains' draws go into life tables, and what they are worth."""
    return Note(
        "posterior-draws",
        f"Kept from the chains: {count(posterior.size, 'draw')}, with a least effective "
        f"sample size of {posterior.effective_draws.min():,.0f}.",
    )


def draws_frame(posterior: "Posterior", terms: Sequence[str]) -> pd.DataFrame:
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
