from typing import Literal

from mslt.cli import flags, model_flags
from mslt.cli.deliver import deliver
from mslt.cli.reading import MORTALITY_DEFAULTS, MortalityReading


def run(
    file: flags.File,
    /,
    *,
    mortality: str,
    unhealthy: str,
    state: model_flags.State = "state",
    age: model_flags.Age = "age",
    formula: model_flags.Formula = None,
    match: str | None = None,
    match_values: list[str] | None = None,
    unmatched: Literal["error", "drop"] = "error",
    mortality_model: Literal["observed", "fitted", "sampled"] | None = None,
    mortality_formula: str | None = None,
    method: Literal["exponential", "linear"] = "exponential",
    weight: model_flags.Weight = None,
    strata: model_flags.Strata = None,
    cluster: model_flags.Cluster = None,
    prior: float | None = None,
    sampler: Literal["metropolis", "gibbs"] | None = None,
    chains: int | None = None,
    tables: model_flags.Tables = model_flags.DEFAULTS,
    shared: flags.Shared = flags.DEFAULTS,
    mortality_reading: MortalityReading = MORTALITY_DEFAULTS,
) -> None:
    """Healthy life expectancy by covariates, from a survey and a life table: Bayesian Sullivan.

    Parameters
    ----------
    file
        A survey with one row for each person: age, health and covariates. --measure also takes
        coefficients, fit, fitted, mortality, rows and draws.
    mortality
        Life tables: age and qx, mx, or deaths and population, by the columns of --match.
    unhealthy
        The values of --state that count as unhealthy. All others are healthy.
    match
        The columns besides age that both files have, as in sex,race. Where their names differ,
        put the survey's first: gender=sex.
    match_values
        The mortality file's value for each of the survey's, as in sex=1:male+2:female. Repeatable.
    unmatched
        What to do with people whom the mortality file does not cover. Their lines are named.
    mortality_model
        A profile's own life table (observed), a line through the probits of the probabilities
        (fitted), or that line with the paper's noise (sampled). Default: observed where a profile
        fixes every column of --match, else fitted.
    mortality_formula
        The terms of that line. Default: age and the columns of --match.
    method
        Constant forces within an age interval (exponential), or linear person-years.
    prior
        The standard deviation of a normal prior on each term's effect, such as 2.5: the remedy
        for separation. Default: a flat prior.
    sampler
        Both are exact. The default, metropolis, is the faster; gibbs is the paper's.
    chains
        The number of chains that share the draws. Default: 4.
    """
    from mslt.methods.cross_section.fit import fit_cross_section

    model = fit_cross_section(
        file,
        formula,
        mortality=mortality,
        unhealthy=unhealthy,
        state=state,
        age=age,
        match=match,
        match_values=match_values,
        unmatched=unmatched,
        mortality_model=mortality_model,
        mortality_formula=mortality_formula,
        method=method,
        weight=weight,
        strata=strata,
        cluster=cluster,
        prior=prior,
        sampler=sampler,
        chains=chains,
        draws=tables.draws,
        seed=tables.seed,
        jobs=tables.jobs,
        **shared.reading.keywords(),
        **mortality_reading.keywords(),
    )
    deliver(model.life_table(**tables.keywords()), shared, model)
