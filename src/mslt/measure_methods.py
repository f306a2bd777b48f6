"""A method of `LifeTable` for each measure, so that completion and `help` find it."""

from abc import ABC, abstractmethod
from typing import Any, TypedDict, Unpack

from pandas import DataFrame

from mslt.io.reading import Data
from mslt.options import AgeRange, LastRatio, Names, PremiumPaid
from mslt.results.view import At, Combine

Size = float | str | None


class Settings(TypedDict, total=False):
    """What every measure takes, as `LifeTable.expectancy` describes it."""

    until: float | None
    combine: Combine
    level: float | None


class MeasureMethods(ABC):
    """Each method is `measure` with the name filled in."""

    @abstractmethod
    def measure(self, name: str, at: At = None, **settings: Any) -> DataFrame:
        """Return any measure by its name."""

    def reliability(self) -> DataFrame:
        """Return the deaths and respondents behind each group, and its open interval's share."""
        return self.measure("reliability")

    def share(
        self, at: At = None, *, by_birth: bool = False, **settings: Unpack[Settings]
    ) -> DataFrame:
        """Return each state's share of remaining life."""
        return self.measure("share", at, by_birth=by_birth, **settings)

    def prevalence(
        self, at: At = None, *, by_birth: bool = False, **settings: Unpack[Settings]
    ) -> DataFrame:
        """Return each state's share of the years lived in each age interval."""
        return self.measure("prevalence", at, by_birth=by_birth, **settings)

    def survival(self, at: At = None, **settings: Unpack[Settings]) -> DataFrame:
        """Return the probability of being alive and in each state at each `later_age`."""
        return self.measure("survival", at, **settings)

    def moves(
        self,
        at: At = None,
        *,
        by_birth: bool = False,
        cohort_size: Size = None,
        **settings: Unpack[Settings],
    ) -> DataFrame:
        """Return the cohort's expected transitions `from` and `to` each state, by age interval."""
        return self.measure("moves", at, by_birth=by_birth, cohort_size=cohort_size, **settings)

    def transitions(self, at: At = None, **settings: Unpack[Settings]) -> DataFrame:
        """Return the probability of ending each age interval in `state`, given `start`."""
        return self.measure("transitions", at, **settings)

    def rates(self, at: At = None, **settings: Unpack[Settings]) -> DataFrame:
        """Return the transition rates per person-year, by age interval."""
        return self.measure("rates", at, **settings)

    def survivorship_ratios(
        self, at: At = None, *, last_ratio: LastRatio | None = None, **settings: Unpack[Settings]
    ) -> DataFrame:
        """Return the share of each age group that is in each state one interval later."""
        return self.measure("survivorship-ratios", at, last_ratio=last_ratio, **settings)

    def migraproduction(self, at: At = None, **settings: Unpack[Settings]) -> DataFrame:
        """Return the expected moves out of each state to others: from age 0, by state of birth."""
        return self.measure("migraproduction", at, **settings)

    def project(
        self,
        population: Data,
        steps: int,
        at: At = None,
        *,
        last_ratio: LastRatio | None = None,
        born_in: str | None = None,
        **settings: Unpack[Settings],
    ) -> DataFrame:
        """Return a population of one sex now and after each step: `step, age, state, population`.

        `population` has `age, state, population`, and optionally a year's `births` of that sex or
        `fertility` rates, and a year's net `migration`. A step is as long as an age group.
        Survivors of the open group stay in it, unless `last_ratio` is "rogers". Children start in
        their parent's state, or all in `born_in`.
        """
        return self.measure(
            "projection",
            at,
            project=population,
            steps=steps,
            last_ratio=last_ratio,
            born_in=born_in,
            **settings,
        )

    def projection_totals(
        self,
        population: Data,
        steps: int,
        at: At = None,
        *,
        last_ratio: LastRatio | None = None,
        born_in: str | None = None,
        **settings: Unpack[Settings],
    ) -> DataFrame:
        """Return `project` summed over all ages, or those in `at`, with intervals of its own."""
        return self.measure(
            "projection-totals",
            at,
            project=population,
            steps=steps,
            last_ratio=last_ratio,
            born_in=born_in,
            **settings,
        )

    def stable_growth(
        self,
        population: Data,
        at: At = None,
        *,
        last_ratio: LastRatio | None = None,
        born_in: str | None = None,
        **settings: Unpack[Settings],
    ) -> DataFrame:
        """Return the intrinsic growth rate, the growth per step and the net reproduction rate."""
        return self.measure(
            "stable-growth",
            at,
            project=population,
            last_ratio=last_ratio,
            born_in=born_in,
            **settings,
        )

    def stable_distribution(
        self,
        population: Data,
        at: At = None,
        *,
        last_ratio: LastRatio | None = None,
        born_in: str | None = None,
        **settings: Unpack[Settings],
    ) -> DataFrame:
        """Return the share of each age and state in the stable population."""
        return self.measure(
            "stable-distribution",
            at,
            project=population,
            last_ratio=last_ratio,
            born_in=born_in,
            **settings,
        )

    def stable_equivalent(
        self,
        population: Data,
        at: At = None,
        *,
        last_ratio: LastRatio | None = None,
        born_in: str | None = None,
        **settings: Unpack[Settings],
    ) -> DataFrame:
        """Return the stable population, by state, that has the same distant future as this one."""
        return self.measure(
            "stable-equivalent",
            at,
            project=population,
            last_ratio=last_ratio,
            born_in=born_in,
            **settings,
        )

    def net_reproduction(
        self,
        population: Data,
        at: At = None,
        *,
        born_in: str | None = None,
        **settings: Unpack[Settings],
    ) -> DataFrame:
        """Return the expected children born in each `state` to someone born in each `start`."""
        return self.measure("net-reproduction", at, project=population, born_in=born_in, **settings)

    def fundamental(self, at: At = None, **settings: Unpack[Settings]) -> DataFrame:
        """Return the fundamental matrix: the expected steps begun in each state at each age."""
        return self.measure("fundamental", at, **settings)

    def risk(self, at: At = None, **settings: Unpack[Settings]) -> DataFrame:
        """Return the probability of ever being in each state: the lifetime risk."""
        return self.measure("risk", at, **settings)

    def episodes(self, at: At = None, **settings: Unpack[Settings]) -> DataFrame:
        """Return the expected number of episodes in each state, entries, and their mean length."""
        return self.measure("episodes", at, **settings)

    def first_entry(self, at: At = None, **settings: Unpack[Settings]) -> DataFrame:
        """Return the probability of first entry into a state, and the mean and sd of its age."""
        return self.measure("first-entry", at, **settings)

    def first_entry_by_age(self, at: At = None, **settings: Unpack[Settings]) -> DataFrame:
        """Return the probability of a first entry into each state in each later age interval."""
        return self.measure("first-entry-by-age", at, **settings)

    def last_exit(
        self, at: At = None, *, exit_to: Names = None, **settings: Unpack[Settings]
    ) -> DataFrame:
        """Return the probability of a last exit from each state, and the mean and sd of its age."""
        return self.measure("last-exit", at, exit_to=exit_to, **settings)

    def last_exit_by_age(
        self, at: At = None, *, exit_to: Names = None, **settings: Unpack[Settings]
    ) -> DataFrame:
        """Return the probability of the last exit from each state in each later age interval."""
        return self.measure("last-exit-by-age", at, exit_to=exit_to, **settings)

    def death(self, at: At = None, **settings: Unpack[Settings]) -> DataFrame:
        """Return the probability of dying in each state, and the mean and sd of age at death."""
        return self.measure("death", at, **settings)

    def death_by_age(self, at: At = None, **settings: Unpack[Settings]) -> DataFrame:
        """Return the probability of dying in each state in each later age interval."""
        return self.measure("death-by-age", at, **settings)

    def sd(self, at: At = None, **settings: Unpack[Settings]) -> DataFrame:
        """Return the standard deviation, between people, of the years spent in each state."""
        return self.measure("sd", at, **settings)

    def distribution(
        self,
        at: At = None,
        *,
        quantiles: Names = None,
        resolution: float | None = None,
        **settings: Unpack[Settings],
    ) -> DataFrame:
        """Return quantiles of the years spent in each state, and the share with none."""
        return self.measure(
            "distribution", at, quantiles=quantiles, resolution=resolution, **settings
        )

    def distribution_by_years(
        self, at: At = None, *, resolution: float | None = None, **settings: Unpack[Settings]
    ) -> DataFrame:
        """Return the probability of each total of years in each state."""
        return self.measure("distribution-by-years", at, resolution=resolution, **settings)

    def reward(
        self,
        rewards: Data,
        at: At = None,
        *,
        discount: float | Data | None = None,
        **settings: Unpack[Settings],
    ) -> DataFrame:
        """Return the expected total of `rewards`, such as costs or quality-adjusted years."""
        return self.measure("reward", at, rewards=rewards, discount=discount, **settings)

    def reward_moments(
        self,
        rewards: Data,
        at: At = None,
        *,
        discount: float | Data | None = None,
        **settings: Unpack[Settings],
    ) -> DataFrame:
        """Return the mean of people's total `rewards`, and its variation between them."""
        return self.measure("reward-moments", at, rewards=rewards, discount=discount, **settings)

    def years_lost(
        self, at: At = None, *, against: Data | None = None, **settings: Unpack[Settings]
    ) -> DataFrame:
        """Return the years of life that those in `start` lose, by cause where `until` is given.

        They are set `against` "everyone", "none", or a life table, which may have causes.
        """
        return self.measure("years-lost", at, against=against, **settings)

    def premium(
        self,
        rewards: Data,
        at: At = None,
        *,
        discount: float | Data | None = None,
        premium_while: Names = None,
        premium_paid: PremiumPaid | None = None,
        premium_frequency: int | None = None,
        premium_until: float | None = None,
        **settings: Unpack[Settings],
    ) -> DataFrame:
        """Return the level premium per year that balances `rewards`, for a policy issued at `age`.

        It is paid in the states `premium_while`: continuously, or as `premium_paid` says,
        `premium_frequency` times a year. Cover ends at `until`, and premiums then or at
        `premium_until`.
        """
        return self.measure(
            "premium",
            at,
            rewards=rewards,
            discount=discount,
            premium_while=premium_while,
            premium_paid=premium_paid,
            premium_frequency=premium_frequency,
            premium_until=premium_until,
            **settings,
        )

    def reserve(
        self,
        rewards: Data,
        at: At = None,
        *,
        discount: float | Data | None = None,
        premium_while: Names = None,
        premium_paid: PremiumPaid | None = None,
        premium_frequency: int | None = None,
        premium_until: float | None = None,
        issue_age: float | None = None,
        issue_state: str | None = None,
        **settings: Unpack[Settings],
    ) -> DataFrame:
        """Return the policy value by state at each age: future `rewards` less future premiums.

        The `premium` is set at `issue_age`, by default the table's first, for someone in
        `issue_state`, by default that of `premium_while`.
        """
        return self.measure(
            "reserve",
            at,
            rewards=rewards,
            discount=discount,
            premium_while=premium_while,
            premium_paid=premium_paid,
            premium_frequency=premium_frequency,
            premium_until=premium_until,
            issue_age=issue_age,
            issue_state=issue_state,
            **settings,
        )

    def sensitivity(self, at: At = None, **settings: Unpack[Settings]) -> DataFrame:
        """Return the years gained in each state per unit rise in each rate or probability."""
        return self.measure("sensitivity", at, **settings)

    def elasticity(self, at: At = None, **settings: Unpack[Settings]) -> DataFrame:
        """Return the per cent change in years for a 1% rise in each rate or probability."""
        return self.measure("elasticity", at, **settings)

    def duration_table(
        self,
        at: At = None,
        *,
        by_birth: bool = False,
        cohort_size: Size = None,
        **settings: Unpack[Settings],
    ) -> DataFrame:
        """Return a duration table's survivors and person-years by age and duration."""
        return self.measure(
            "duration-table", at, by_birth=by_birth, cohort_size=cohort_size, **settings
        )

    def duration_expectancy(self, at: At = None, **settings: Unpack[Settings]) -> DataFrame:
        """Return a duration table's expected years, by the time already spent in `start`."""
        return self.measure("duration-expectancy", at, **settings)

    def duration_transitions(self, at: At = None, **settings: Unpack[Settings]) -> DataFrame:
        """Return a duration table's transition probabilities, by the time spent in `start`."""
        return self.measure("duration-transitions", at, **settings)

    def duration_effect(self, at: At = None, **settings: Unpack[Settings]) -> DataFrame:
        """Return a duration table's expected years beside those of rates pooled over durations."""
        return self.measure("duration-effect", at, **settings)

    def drift(
        self, at: At = None, *, cohort_size: Size = None, **settings: Unpack[Settings]
    ) -> DataFrame:
        """Return a birth-death table's sum over states, beside the number alive."""
        return self.measure("drift", at, cohort_size=cohort_size, **settings)

    def counts(
        self,
        at: At = None,
        *,
        cohort_size: Size = None,
        quantiles: Names = None,
        by_birth: bool = False,
        **settings: Unpack[Settings],
    ) -> DataFrame:
        """Return a birth-death table's mean, variance and quantiles of the number in each state."""
        return self.measure(
            "counts",
            at,
            cohort_size=cohort_size,
            quantiles=quantiles,
            by_birth=by_birth,
            **settings,
        )

    def count_probabilities(
        self,
        at: At = None,
        *,
        cohort_size: Size = None,
        counts: AgeRange = None,
        by_birth: bool = False,
        **settings: Unpack[Settings],
    ) -> DataFrame:
        """Return a birth-death table's probability of each number of people in each state."""
        return self.measure(
            "count-probabilities",
            at,
            cohort_size=cohort_size,
            counts=counts,
            by_birth=by_birth,
            **settings,
        )

    def birth_death_parameters(
        self,
        at: At = None,
        *,
        cohort_size: Size = None,
        by_birth: bool = False,
        **settings: Unpack[Settings],
    ) -> DataFrame:
        """Return lambda, mu, alpha and beta of each state's birth-death process."""
        return self.measure(
            "birth-death-parameters", at, cohort_size=cohort_size, by_birth=by_birth, **settings
        )
