"""What a regression gives at exact ages: rates or probabilities, with delta-method intervals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from mslt import options
from mslt.arrays import Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.profiles import Profile, profile_matrices
from mslt.notes import Note, warn
from mslt.results.equations import Equation, Form
from mslt.results.summaries import normal_limits
from mslt.results.view import At


def prediction_times(
    form: Form, span: Sequence[float], at: At, duration: At, notes: list[Note]
) -> pd.DataFrame:
    """Return each `age` asked for, at each `duration` where that is a term."""
    youngest, oldest = np.floor(span[0] + 0.1), span[1]
    ages = _numbers("--at", at, np.arange(youngest, max(oldest, youngest) + 1e-9))
    if ages.min() < youngest or ages.max() > oldest + 1:
        text = f"The data cover ages {span[0]:.4g} to {oldest:.4g}; others are extrapolated."
        notes.append(warn("extrapolated", text))
    points = pd.DataFrame({"age": ages if (ages % 1).any() else ages.astype(np.int64)})
    if form.longest:
        durations = _numbers("duration", duration, np.arange(0, form.longest + 1e-9))
        return points.merge(pd.DataFrame({"duration": durations}), how="cross")
    if duration is not None:
        raise MsltError("No formula of this model has the term duration. Leave it out.")
    return points


def _numbers(name: str, given: At, default: Floats) -> Floats:
    if given is None or (isinstance(given, str) and given == "all"):
        return default
    listed = options.names(given) if isinstance(given, str | Iterable) else [given]
    found = np.array([options.finite(name, each) for each in listed])
    if not len(found) or found.min() < 0:
        raise MsltError(f"{name} needs years that are not negative, such as 50,65.")
    return found


# A variance below this share of the terms that it sums has under three digits left.
LEAST_LEFT = 1e-13
LOST_DIGITS = Note(
    "blank-errors",
    "Some standard errors and intervals are blank: the terms are so alike that rounding hides "
    "them. Centre the covariate, as in I((year - 2000)**3).",
)


@dataclass(frozen=True)
class Predictor:
    """A model's `form`, with the estimates and the covariance of its coefficients."""

    form: Form
    coefficients: pd.DataFrame
    covariance: pd.DataFrame

    def at(
        self, profile: Profile, times: pd.DataFrame, freedom: float, level: float, notes: list[Note]
    ) -> dict[str, Floats]:
        """Return "value", "se", "lower" and "upper", each (times, equations)."""
        form, estimates = self.form, self.coefficients["estimate"].to_numpy(dtype=float)
        rows, is_open = zip(
            *(self._rows(each, profile, times) for each in form.equations.values()), strict=True
        )
        x, unknown = np.stack(rows, axis=1), np.stack(is_open, axis=1)
        unknown |= (x[..., np.isnan(estimates)] != 0).any(axis=-1)
        linear = np.where(unknown, np.nan, x @ np.nan_to_num(estimates))
        if form.link == "logit":
            origins = pd.factorize(pd.Series([move[0] for move in form.equations]))[0]
            linear, x = _log_odds(linear, x, origins, form.allowed(profile, times))
        covariance = self.covariance.to_numpy()
        spread = np.sqrt(((x @ np.nan_to_num(covariance)) * x).sum(axis=-1).clip(min=0))
        sizes = ((np.abs(x) @ np.abs(np.nan_to_num(covariance))) * np.abs(x)).sum(axis=-1)
        if (is_lost := spread**2 < LEAST_LEFT * sizes).any():
            spread[is_lost] = np.nan
            notes.append(LOST_DIGITS)
        spread[(x[..., np.isnan(np.diag(covariance))] != 0).any(axis=-1) | (freedom == 0)] = np.nan
        invert = {"log": np.exp, "logit": special.expit, "probit": special.ndtr}[form.link]
        value = invert(linear)
        slope = {
            "log": value,
            "logit": value * (1 - value),
            "probit": np.exp(-(linear**2) / 2) / np.sqrt(2 * np.pi),
        }[form.link]
        limits = normal_limits(linear, spread, level, freedom or np.inf)
        return {"value": value, "se": slope * spread, **{n: invert(v) for n, v in limits.items()}}

    def _rows(
        self, equation: Equation, profile: Profile, times: pd.DataFrame
    ) -> tuple[Floats, Bools]:
        """Return rows (times, K) over all coefficients, and mark those that need one left out."""
        rows = np.zeros((len(times), len(self.covariance)))
        if equation.design is None:
            return rows, np.zeros(len(times), dtype=bool)
        own = profile_matrices(equation.design, [profile], times.assign(**equation.constants))[0]
        places = self.covariance.index.get_indexer(list(equation.coefficients))
        rows[:, places[places >= 0]] = own[:, places >= 0]
        # The outcome that a logit's others are measured from has no coefficients at all.
        return rows, (own[:, places < 0] != 0).any(axis=1) & (places >= 0).any()


def _log_odds(linear: Floats, x: Floats, origins: Ints, allowed: Bools) -> tuple[Floats, Floats]:
    """Return each outcome's log odds against its origin's others, and their derivatives."""
    others = np.equal.outer(origins, origins) & ~np.eye(len(origins), dtype=bool)
    rivals = np.where(others & allowed[:, None, :], linear[:, None, :], -np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        rest = special.logsumexp(rivals, axis=-1)
        shares = np.nan_to_num(np.exp(rivals - rest[..., None]))
    return np.where(allowed, linear - rest, -np.inf), x - shares @ x
