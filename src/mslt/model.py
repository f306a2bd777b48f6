"""A fitted model: what every kind keeps, and the one way from it to life tables."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from mslt import flags, options
from mslt.arguments import PATH, Given, Option, only_given, refuse_others, takes, unused
from mslt.arrays import Bools, Floats
from mslt.commands import Command
from mslt.core.parallel import Client, takes_client
from mslt.errors import MsltError
from mslt.inputs.covariates import Covariates
from mslt.inputs.freedom import Freedom
from mslt.inputs.grid import Grid
from mslt.inputs.groups import Input, with_groups
from mslt.inputs.profiles import Profile, Profiles, read_members, read_profiles
from mslt.inputs.states import States
from mslt.inputs.timing import Timing, TimingOption
from mslt.notes import Note, distinct_notes, except_for
from mslt.report import notices, text
from mslt.results import inference
from mslt.results.coefficients import LEVEL, coefficients_at, with_freedom
from mslt.results.data import Block, Source, TableData
from mslt.results.equations import Form
from mslt.results.evidence import Evidence
from mslt.results.nudging import Counted, with_analytic_errors
from mslt.results.sampling import Sampling, group_notes, named_groups
from mslt.results.summaries import Interval
from mslt.results.timings import with_timings
from mslt.results.view import At
from mslt.saved.notes import notes_record, read_notes
from mslt.stats.influence import Influence
from mslt.table import LifeTable


@dataclass(frozen=True)
class Fit:
    """What every model keeps beside its estimates. It holds no individual records.

    Attributes
    ----------
    age_span
        The youngest and oldest age in the data.
    coefficient_draws
        As in `TableData`.
    people
        The sample's distribution of covariates, where tables can be averaged over it.
    always_by
        Covariates that split every table, unless a profile gives them a value.
    covariance, evidence
        Of the coefficients, and of the likelihood. Files of format 1 may have neither.
    """

    covariates: Covariates
    age_span: Sequence[float]
    notes: tuple[Note, ...]
    details: Mapping[str, pd.DataFrame]
    coefficient_draws: Floats | None
    inputs: tuple[Input, ...]
    people: pd.DataFrame | None = None
    always_by: tuple[str, ...] = ()
    freedom: Freedom = field(default_factory=Freedom)
    covariance: Floats | None = None
    evidence: Evidence | None = None

    def with_freedom(self, freedom: Freedom) -> Self:
        """Keep the sample's degrees of freedom, and give the coefficients theirs."""
        frame = self.details["coefficients"]
        frame = with_freedom(frame, self.coefficient_draws, freedom.of_terms(list(frame["term"])))
        return replace(self, details={**self.details, "coefficients": frame}, freedom=freedom)

    def record(self) -> dict[str, Any]:
        return {
            "covariates": self.covariates.record(),
            "age_span": self.age_span,
            **notes_record(self.notes),
            "details": dict(self.details),
            "coefficient_draws": self.coefficient_draws,
            "inputs": [[each.name, each.sha256] for each in self.inputs],
            "people": self.people,
            "always_by": self.always_by,
            "freedom": self.freedom.record(),
            "covariance": self.covariance,
            "evidence": self.evidence and self.evidence.record(),
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        return cls(
            Covariates.from_record(record["covariates"]),
            record["age_span"],
            read_notes(record),
            record["details"],
            record.get("coefficient_draws"),
            tuple(Input(*each) for each in record["inputs"]),
            record.get("people"),
            tuple(record.get("always_by", ())),
            Freedom.from_record(record.get("freedom")),
            record.get("covariance"),
            Evidence.from_record(record["evidence"]) if record.get("evidence") else None,
        )


class Request(NamedTuple):
    """The arguments of `Model.life_table` that each kind of model reads for itself."""

    ages: options.AgeRange
    radix: options.Radix
    close: options.Close | None
    draws: int | None
    seed: int | None
    timing: TimingOption
    start_duration: float | None
    mortality_model: options.MortalityModel | None
    method: options.PersonYears | None


class Populations(NamedTuple):
    """G groups: one profile each or, with `shares` (G, M), M kinds of people each."""

    labels: pd.DataFrame
    profiles: list[Profile]
    shares: Floats | None


class Tables(NamedTuple):
    """What a kind of model makes of a request. `variants` follow the command in the title.

    `lacking` marks the groups whose draws mean nothing. `moves` and `has_mix` are `Sampling`'s.
    What is `counted` has analytic errors from a backward pass, and no draws.
    """

    states: States
    grid: Grid
    source: Source
    draws: int
    is_posterior: bool
    seed: int | None
    variants: tuple[str, ...] = ()
    traits: tuple[str, ...] = ()
    details: Mapping[str, pd.DataFrame] | None = None
    lacking: Bools | None = None
    moves: Bools | None = None
    has_mix: bool = False
    timing: Timing | None = None
    is_analytic: bool = False
    counted: tuple[Counted, Influence] | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Model(ABC):
    """A fitted model. It never changes, and `life_table` can be asked again without refitting."""

    # The command that fits it, whose name is also the model's in a saved file.
    _command: ClassVar[Command]

    _fit: Fit

    @property
    def notes(self) -> tuple[Note, ...]:
        """Every assumption made and every row left out."""
        return self._fit.notes

    @property
    def details(self) -> dict[str, pd.DataFrame]:
        """Frames by name: "coefficients", "fit", "rows" and whatever else the model reports."""
        return {name: frame.copy() for name, frame in self._details.items()}

    @property
    def coefficients(self) -> pd.DataFrame:
        """One row for each coefficient, with `term`, `estimate`, `se` and 95% limits."""
        return self.details["coefficients"]

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the `coefficients`, under the sample's design; blank where `se` is."""
        frame, matrix = self._fit.details["coefficients"], self._fit.covariance
        if matrix is None:
            raise MsltError(
                "This model has no covariance: it has no formula, or an earlier version saved it. "
                "Fit it again, with a formula."
            )
        labels = pd.MultiIndex.from_frame(frame.loc[:, :"term"])
        known = frame["se"].notna().to_numpy()
        return pd.DataFrame(np.where(np.outer(known, known), matrix, np.nan), labels, labels)

    @takes(*flags.PREDICTION, flags.LEVEL)
    def predict(
        self,
        profiles: Profiles = None,
        *,
        by: options.Names = None,
        at: At = None,
        duration: At = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return what the regression predicts for some profiles, with confidence intervals.

        That is the transition rates at exact ages; for a logit, the probabilities of the step that
        starts there; and for a cross-section, prevalence. Covariates are as for `life_table`.

        Returns
        -------
        DataFrame
            `[groups], age, [duration], from, to, value, se, lower, upper`; for a cross-section,
            `state` in place of `from` and `to`.
        """
        from mslt.results.prediction import Predictor, prediction_times

        covariance, form, notes = self.covariance, self._form, list[Note]()
        assert form is not None
        groups = self._populations(profiles, by, False, notes)
        points = prediction_times(form, self._fit.age_span, at, duration, notes)
        durations = points["duration"].to_numpy() if "duration" in points else np.zeros(len(points))
        times = form.times(points["age"].to_numpy(dtype=float), durations)
        predictor, freedom = Predictor(form, self.coefficients, covariance), self._fit.freedom
        level = options.level(level)
        found = [
            predictor.at(profile, times, freedom.of_profile(profile.fixed), level, notes)
            for profile in groups.profiles
        ]
        names = ["state"] if form.link == "probit" else ["from", "to"]
        rows = points.merge(pd.DataFrame(list(form.equations), columns=names), how="cross")
        frame = pd.concat(
            [rows.assign(**{name: v.ravel() for name, v in each.items()}) for each in found]
        )
        frame = with_groups(groups.labels.iloc[np.arange(len(found)).repeat(len(rows))], frame)
        frame.attrs["notes"] = distinct_notes(notes)
        return frame

    @takes(*flags.ANY_MODEL_TABLES, flags.LEVEL, flags.CLIENT)
    @takes_client
    def life_table(
        self,
        profiles: Profiles = None,
        *,
        by: options.Names = None,
        ages: options.AgeRange = None,
        radix: options.Radix = None,
        close: options.Close | None = None,
        average: bool = False,
        timing: TimingOption = None,
        start_duration: float | None = None,
        mortality_model: options.MortalityModel | None = None,
        method: options.PersonYears | None = None,
        draws: int | None = None,
        seed: int | None = None,
        level: float = 0.95,
        jobs: int | None = None,
        client: Client = None,
    ) -> LifeTable:
        """Return the life tables of some covariate profiles.

        What the fit was told of `draws`, `seed`, `timing`, `mortality_model` and `method`, and a
        panel of `by` and `ages`, holds by default. Only normal draws can be made afresh,
        as they are for `draws` after a fit with ``interval="delta"``.
        """
        request = Request(
            ages, radix, close, draws, seed, timing, start_duration, mortality_model, method
        )
        name, notes, level = self._command.name, list(self.notes), options.level(level)
        asked = only_given({**request._asdict(), "average": average})
        refuse_others(asked, [option.name for option in self._command.tables], f"a {name} model")
        grid = self._grid(request, notes)
        groups = self._populations(profiles, by, average, notes)
        made = self._tables(groups, grid, request, notes)
        draws_behind, sampling = self._fit.coefficient_draws, self._sampling(groups, made, notes)
        drawn: Interval = "posterior" if made.is_posterior else "percentile"
        data = TableData(
            ", ".join([name, *made.variants]),
            made.states.living,
            made.states.absorbing,
            groups.labels,
            (Block(np.arange(len(groups.labels)), made.grid, made.source),),
            distinct_notes(notes),
            draws=made.draws,
            interval="analytic" if made.is_analytic else drawn,
            level=level,
            seed=made.seed,
            jobs=options.jobs(jobs),
            inputs=self._fit.inputs,
            details=coefficients_at(made.details or self.details, draws_behind, LEVEL, level),
            traits=(name, *made.traits),
            coefficient_draws=draws_behind,
            sampling=sampling,
            seen_ages=tuple(map(float, self._fit.age_span)),
            covariates=tuple(self._fit.covariates.names),
        )
        if made.counted is not None:
            data = with_analytic_errors(data, made.counted[:1], made.counted[1])
        return LifeTable(with_timings(data, made.timing))

    def _sampling(self, groups: Populations, made: Tables, notes: list[Note]) -> Sampling | None:
        if not (made.draws or made.counted):
            return None
        freedom, profiles = self._fit.freedom, groups.profiles
        each = profiles[:: len(profiles) // len(groups.labels)]
        own = np.array([freedom.of_profile(profile.fixed) for profile in each])
        notes += group_notes(groups.labels, own, freedom.whole)
        if made.lacking is not None and made.lacking.any():
            own[made.lacking] = 0.0
            named = named_groups(groups.labels, made.lacking)
            text = (
                f"Standard errors and intervals are blank for {named}: those tables use a rate or "
                "probability that has no ordinary interval."
            )
            notes.append(Note("blank-errors", text))
        return Sampling(own, made.moves, made.has_mix)

    @takes(Option("path", PATH, "The file to write."))
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a `.mslt` file, which `mslt.load` opens."""

        from mslt.saved.tables import write_file

        write_file(Path(path), [each.name for each in self._fit.inputs], model=self._saved())

    def __repr__(self) -> str:
        table, notes = text.render(self.coefficients), notices.render(self.notes)
        return f"Fitted model ({self._command.name})\n\n{table}\n{notes}".rstrip()

    def _repr_html_(self) -> str:
        from mslt.report import markup

        return markup.preview(f"Fitted model ({self._command.name})", self.coefficients, self.notes)

    @cached_property
    def _details(self) -> dict[str, pd.DataFrame]:
        """What the fit reported, and what follows from it."""
        fit = self._fit
        details = inference.with_ratios(fit.details, self._kind)
        if fit.covariance is not None and self._form is not None:
            tests = inference.wald_tests(details["coefficients"], fit.covariance, self._form.terms)
            details[inference.WALD_TESTS] = tests
        return details

    @property
    def _kind(self) -> tuple[str, ...]:
        """The traits that every table of this model has."""
        return (self._command.name,)

    @property
    @abstractmethod
    def _form(self) -> Form | None:
        """What the model lets vary; None if it is no regression."""

    @abstractmethod
    def _grid(self, request: Request, notes: list[Note]) -> Grid:
        """Return the ages that are reported."""

    def _populations(
        self, profiles: Profiles, by: options.Names, average: bool, notes: list[Note]
    ) -> Populations:
        fit, remarks = self._fit, list[Note]()
        labels, chosen = read_profiles(fit.covariates, profiles, by, remarks, fit.always_by)
        notes += except_for(remarks, "held-at-means") if average else remarks
        if not average:
            return Populations(labels, chosen, None)
        assert fit.people is not None
        return Populations(labels, *read_members(fit.people, fit.covariates, labels, chosen, notes))

    @abstractmethod
    def _tables(
        self, groups: Populations, grid: Grid, request: Request, notes: list[Note]
    ) -> Tables:
        """Return the source of the groups' tables."""

    def _noted(self, notes: Sequence[Note], declared: Sequence[Option], given: Given) -> Self:
        """Add what the options' checks found, and say which options found nothing to act on."""
        idle = unused(
            [option for option in declared if not option.acts_in_tables], given, self.notes
        )
        return replace(
            self, _fit=replace(self._fit, notes=distinct_notes([*self.notes, *notes, *idle]))
        )

    def _saved(self) -> tuple[str, dict[str, Any]]:
        return self._command.name, self._fit.record() | self._record()

    @abstractmethod
    def _record(self) -> dict[str, Any]:
        """Return all but `_fit` as nested dicts and lists of text, numbers, arrays and frames.

        This is a saved format: it holds no individual records, and its keys never change meaning.
        """

    @classmethod
    @abstractmethod
    def _from_record(cls, record: Mapping[str, Any]) -> Self:
        """Undo `_saved`. Tuples come back as lists."""
