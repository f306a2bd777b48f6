"""The joint sampling error of all that a model estimated, in a form that holds no records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from mslt import limits, options
from mslt.arrays import Bools, Floats
from mslt.core import parallel
from mslt.errors import MsltError
from mslt.inputs.survey import Survey
from mslt.notes import Note, warn
from mslt.options import IntervalKind
from mslt.phrases import choose, count
from mslt.stats.delta import independent_parts, small_steps
from mslt.stats.influence import Influence
from mslt.stats.resampling import Totals, keep_positive, normal_draws

# Past this many estimates, normal draws come from random projections of their covariance.
MOST_ESTIMATES = 2000
PROJECTIONS = 1000
# Clusters that add to more totals than this are kept apart: their products would join most groups.
LARGE_UNIT = 50
_NORMAL, _PRIOR = 202, 203
ANALYTIC = "come from analytic errors (the delta method), and keep to each value's possible range."


@dataclass(frozen=True)
class ErrorPart:
    """K estimates of one kind, such as coefficients.

    Attributes
    ----------
    linear : (units, K)
        What each unit adds to them: its weighted total, or its scores times the inverse
        information.
    deviations : (draws, K), optional
        Refitted replicates or posterior draws, less the estimates; NaN in a failed replicate.
        Without them, `linear` is moved by each replicate's factors.
    prior : (K, K), optional
        A covariance that resampling cannot see, such as a penalty's.
    is_counted
        Whether they are totals, of which a unit adds to few.
    """

    linear: Totals
    deviations: Floats | None = None
    prior: Floats | None = None
    is_counted: bool = False


@dataclass(frozen=True)
class Draws:
    """Deviations (draws, K) from the estimates, for one set of life tables.

    With `is_normal`, an estimate plus its deviation may fall outside the estimate's range. With
    `is_analytic`, they are the `small_steps` of the delta method.
    """

    deviations: Floats
    is_posterior: bool = False
    seed: int | None = None
    is_normal: bool = False
    is_analytic: bool = False

    def __len__(self) -> int:
        return len(self.deviations)

    def part(self, first: int, last: int | None = None) -> "Draws":
        return replace(self, deviations=self.deviations[:, first:last])

    def around(self, estimates: Floats) -> Floats:
        """Return (1 + draws, K): the estimates, then each draw."""
        return np.vstack([estimates, estimates + self.deviations])

    def totals(self, estimates: Floats, sums: Any) -> Floats:
        """Like `around`, for the sums (M, K) of estimates that are totals, which stay positive."""
        total, change = sums @ estimates, (sums @ self.deviations.T).T
        if self.is_normal and len(change):
            change = keep_positive(total, change)
        # Rounding must not leave a trace of a cell that a replicate has emptied.
        return np.vstack([total, np.where(total + change > 1e-9 * total, total + change, 0.0)])


@dataclass(frozen=True)
class Uncertainty:
    """What intervals need, for the estimates of every `ErrorPart` laid end to end.

    Normal draws are made on request, from `covariance`, from projections of it in `deviations`,
    or from the `influence` that the delta method keeps of counted totals. Replicates and posterior
    draws were made with the fit.
    """

    kind: IntervalKind
    size: int
    draws: int
    seed: int | None = None
    wording: str = ""
    is_normal: bool = False
    covariance: Floats | None = None
    deviations: Floats | None = None
    refusal: str = ""
    influence: Influence | None = None

    def sample(
        self, draws: int | None, seed: int | None, notes: list[Note], used: Bools | None = None
    ) -> Draws:
        """Return the draws that `life_table` asks for; None means as the fit was told.

        The delta method takes steps only in the estimates that are `used`, and none where there
        is an `influence`.
        """
        wanted = self.draws if draws is None else options.draws(draws)
        if not wanted or self.refusal:
            return Draws(np.zeros((0, self.size)))
        if not self.draws:
            raise MsltError("This model was fitted with --draws 0. Refit it to get intervals.")
        if self.kind == "delta" and draws is None:
            notes.append(Note("intervals", f"Intervals {ANALYTIC} They are {self.wording}."))
            if self.influence is not None:
                return Draws(np.zeros((0, self.size)), is_analytic=True)
            used = np.ones(self.size, dtype=bool) if used is None else used
            return Draws(small_steps(self._sources(used)), is_analytic=True)
        if self.kind in ("normal", "delta"):
            seed = options.seed(self.seed if seed is None else seed)
            notes.append(
                Note(
                    "intervals",
                    f"Intervals: {count(wanted, 'normal draw')} {self.wording}; seed {seed}.",
                )
            )
            return Draws(self._normal(wanted, seed), False, seed, is_normal=True)
        assert self.deviations is not None
        if wanted > self.draws or seed not in (None, self.seed):
            raise MsltError(
                f"This model holds {count(self.draws, 'draw')} made with seed {self.seed} by "
                f"--interval {self.kind}. For more, or for another seed, give them to the fit."
            )
        held = len(self.deviations)
        chosen = self.deviations[np.arange(min(wanted, held)) * held // min(wanted, held)]
        what = "posterior draw" if self.kind == "bayes" else "bootstrap replicate"
        notes.append(
            Note(
                "intervals",
                f"Intervals: {count(len(chosen), what)}{self.wording}; seed {self.seed}.",
            )
        )

        return Draws(chosen, self.kind == "bayes", self.seed, self.is_normal)

    def variants(self, drawn: Draws) -> tuple[str, ...]:
        """Name the kind of a table's intervals, if it has any."""
        kind = "normal" if self.kind == "delta" and not drawn.is_analytic else self.kind
        return (kind,) if len(drawn) or drawn.is_analytic else ()

    def _normal(self, draws: int, seed: int) -> Floats:
        random = parallel.generator(seed, _NORMAL)
        if self.covariance is not None:
            return normal_draws(self.covariance, draws, random)
        if self.influence is not None:
            return self.influence.draws(draws, random)
        assert self.deviations is not None
        size = len(self.deviations)
        return random.standard_normal((draws, size)) @ self.deviations / np.sqrt(size)

    def _sources(self, used: Bools) -> Floats:
        """Return how far each independent source of error moves the estimates, (sources, K)."""
        assert self.covariance is not None
        spread = np.sqrt(np.maximum(np.diag(self.covariance), 0.0))
        used = used & (spread > 0)
        own = self.covariance[np.ix_(used, used)] / np.outer(spread[used], spread[used])
        parts = independent_parts(own) * spread[used]
        sources = np.zeros((max(int(parts.any(axis=1).sum()), 1), self.size))
        sources[: len(parts), used] = parts[: len(sources)]
        return sources

    def record(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "size": self.size,
            "draws": self.draws,
            "seed": self.seed,
            "wording": self.wording,
            "is_normal": self.is_normal,
            "covariance": self.covariance,
            "deviations": self.deviations,
            "refusal": self.refusal,
            "influence": self.influence and self.influence.record(),
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Uncertainty":
        return cls(
            choose("interval", record["kind"], get_args(IntervalKind)),
            record["size"],
            record["draws"],
            record["seed"],
            record["wording"],
            record["is_normal"],
            record["covariance"],
            record["deviations"],
            record["refusal"],
            Influence.from_record(record["influence"]) if record.get("influence") else None,
        )


def combine(
    survey: Survey, parts: Sequence[ErrorPart], notes: list[Note], refusal: str = ""
) -> Uncertainty:
    """Join the errors of several parts. A `refusal` says why there can be no intervals."""
    kind, resampling = survey.interval, survey.resampling
    size = sum(part.linear.shape[1] for part in parts)
    bare = Uncertainty(kind, size, survey.draws, survey.seed, refusal=refusal)
    if refusal and survey.draws:
        notes.append(Note("no-intervals", f"There are no intervals: {refusal}."))
    if refusal or not survey.draws:
        return bare
    if kind in ("normal", "delta"):
        wording = survey.basis
        if kind == "delta" and parts[0].is_counted:
            return replace(bare, wording=wording, influence=_influence(survey, parts))
        if kind == "delta" or size <= MOST_ESTIMATES:
            limits.check("table cells", size**2, "The covariance of these estimates")
            return replace(bare, wording=wording, covariance=covariance(survey, parts))
        projected = replace(survey, resampling=replace(resampling, draws=PROJECTIONS, seed=0))
        wording += f", kept as {PROJECTIONS:,} random projections"
        return replace(bare, wording=wording, deviations=_deviations(projected, parts))

    deviations = _deviations(survey, parts)
    failed = np.isnan(deviations.sum(axis=1))
    if (~failed).sum() < 2:
        raise MsltError(
            f"{failed.sum():,} of {len(failed):,} bootstrap replicates could not be fitted. Merge "
            "rare levels, drop terms, or use --interval normal."
        )
    if failed.any():
        notes.append(
            warn(
                "failed-replicates",
                f"{failed.sum():,} of {len(failed):,} bootstrap replicates could not be fitted and "
                "are left out, so intervals may be too narrow. Merge rare levels or drop terms.",
            )
        )
    return replace(
        bare,
        seed=resampling.seed,
        wording=f" of {survey.unit}" if kind == "bootstrap" else "",
        is_normal=resampling.scheme == "normal",
        deviations=deviations[~failed],
    )


def covariance(survey: Survey, parts: Sequence[ErrorPart]) -> Floats:
    """Return the design's covariance of the estimates of some parts."""
    total, first = survey.resampling.covariance([part.linear for part in parts]), 0
    for part in parts:
        own = slice(first, first := first + part.linear.shape[1])
        total[own, own] += 0.0 if part.prior is None else part.prior
    return total


def _influence(survey: Survey, parts: Sequence[ErrorPart]) -> Influence:
    found = Influence.of_totals(*survey.resampling.sparse_roots([part.linear for part in parts]))
    is_pooled = survey.unit == "clusters" or survey.resampling.supplied is not None
    is_large = is_pooled and found.own.nnz > LARGE_UNIT * found.own.shape[0]
    return found if is_large else found.without_records()


def _deviations(survey: Survey, parts: Sequence[ErrorPart]) -> Floats:
    resampling, found = survey.resampling, []
    for place, part in enumerate(parts):
        own = part.deviations
        is_posterior = own is not None and survey.interval == "bayes"
        if own is None:
            own = resampling.deviations(part.linear, survey.jobs)
        own = own * resampling.stretch
        if part.prior is not None and not is_posterior:
            random = parallel.generator(resampling.seed, _PRIOR, place)
            own = own + normal_draws(part.prior, len(own), random)
        found.append(own)
    return np.hstack(found)
