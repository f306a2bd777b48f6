"""Kannisto's and Gompertz's laws of old-age mortality, fitted to counts by maximum likelihood."""

from dataclasses import dataclass

import numpy as np

from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.stats.newton import newton
from mslt.stats.splines import expected, likelihood
from mslt.stats.stretches import numbered

ORIGIN, TOP_AGE = 80.0, 110.0
# Deaths that do not clearly rise with age get a normal prior on the slope, about a usual one.
USUAL_SLOPE, SLOPE_SPREAD, CLEARLY = 0.11, 0.03, 2.0
OPEN_YEARS = 50
_START = np.array([np.log(0.05), USUAL_SLOPE])


@dataclass(frozen=True)
class Law:
    """The force of mortality is `a exp(b (x - 80))`; if `is_logistic`, its odds are."""

    is_logistic: bool

    def log_rates(self, parameters: Floats, ages: Floats, widths: Floats) -> Floats:
        """Return the log of deaths per person-year (..., A), given `log a` and `b` (..., 2).

        A single year has the force at its middle, and so has an open interval from `TOP_AGE` on.
        """
        spans = np.where(np.isinf(widths), np.where(ages < TOP_AGE, OPEN_YEARS, 1.0), widths)
        pieces = np.ceil(spans - AGE_TOLERANCE).astype(np.int64)
        own, place = numbered(pieces)
        firsts = np.flatnonzero(place == 0)
        lengths = (spans / pieces)[own]
        middles = ages[own] + (place + 0.5) * lengths
        linear = parameters[..., :1] + parameters[..., 1:] * (middles - ORIGIN)
        force = expected(linear.clip(-50.0, 10.0), self.is_logistic)
        before = np.cumsum(force * lengths, axis=-1) - force * lengths
        deaths = np.exp(before[..., firsts[own]] - before) * -np.expm1(-force * lengths)
        died, lived = (np.add.reduceat(v, firsts, axis=-1) for v in (deaths, deaths / force))
        return np.log(died / lived)

    def slopes(self, parameters: Floats, ages: Floats, widths: Floats) -> Floats:
        """Return the derivatives (..., 2, A) of `log_rates`."""
        steps = np.array([[1e-4], [1e-5]])
        up, down = (
            self.log_rates(parameters[..., None, :] + sign * steps * np.eye(2), ages, widths)
            for sign in (1, -1)
        )
        return (up - down) / (2 * steps)


@dataclass(frozen=True)
class LawFit:
    """R fits.

    Attributes
    ----------
    parameters : (R, 2)
    influence : (R, A, 2)
        How they move with each count of deaths.
    is_guided : (R,)
        Whether the slope needed its prior.
    """

    parameters: Floats
    influence: Floats
    is_guided: Bools


def fit_law(
    law: Law,
    ages: Floats,
    widths: Floats,
    deaths: Floats,
    exposure: Floats,
    *,
    is_known: bool = False,
) -> LawFit:
    """Fit Poisson counts (R, A), of which each row has some deaths.

    If their rise with age `is_known` from other data, few deaths are no reason for a prior.
    """
    prior = np.zeros((len(deaths), 2))

    def derivatives(parameters: Floats, own: Ints) -> tuple[Floats, Floats, Floats]:
        linear, x = law.log_rates(parameters, ages, widths), law.slopes(parameters, ages, widths)
        value, slope, weights = likelihood(linear, deaths[own], exposure[own], False)
        pull = prior[own] * (parameters - _START)
        information = (x * weights[:, None]) @ x.swapaxes(1, 2) + prior[own, None] * np.eye(2)
        value = value.sum(axis=1) - (pull * (parameters - _START)).sum(axis=1) / 2
        return value, (x * slope[:, None]).sum(axis=-1) - pull, information

    found = newton(derivatives, _START, len(deaths), least_gain=1e-13)
    (level, crossed), slope = found.information[:, 0].T, found.information[:, 1, 1]
    is_clear = found.parameters[:, 1] ** 2 * (level * slope - crossed**2) > CLEARLY**2 * level
    is_guided = ~(found.converged & (is_clear | is_known) & (found.parameters[:, 1] > 0))
    if is_guided.any():
        prior[is_guided, 1] = SLOPE_SPREAD**-2
        found = newton(derivatives, _START, len(deaths), least_gain=1e-13)
    slopes = law.slopes(found.parameters, ages, widths)
    influence = slopes.swapaxes(1, 2) @ np.linalg.pinv(found.information, hermitian=True)
    return LawFit(found.parameters, influence, is_guided)


def central_age(start: float) -> float:
    """Return about the age whose force of mortality is the death rate of all from `start` on."""
    log_rate = Law(False).log_rates(_START, np.array([start]), np.array([np.inf]))[0]
    return float(ORIGIN + (log_rate - _START[0]) / USUAL_SLOPE)


def usual_expectancy(start: float) -> float:
    """Return life expectancy at an old age under a usual law, to compare with."""
    return float(np.exp(-Law(True).log_rates(_START, np.array([start]), np.array([np.inf]))[0]))
