from typing import Literal

from mslt.cli import flags, interval_flags, model_flags
from mslt.cli.deliver import deliver


def run(
    file: flags.File,
    /,
    *,
    formula: model_flags.Formula = None,
    move_formula: list[str] | None = None,
    moves: str | None = None,
    id: model_flags.Id = "id",
    age: model_flags.Age = "age",
    state: model_flags.State = "state",
    birth: str | None = None,
    date: str | None = None,
    death: str | None = None,
    absorbing: flags.Absorbing = None,
    alive: str | None = None,
    deaths: Literal["dated", "interval"] = "dated",
    age_within_gap: Literal["advancing", "frozen"] = "advancing",
    embedded: int | None = None,
    penalty: float = 0.0,
    average: interval_flags.Average = False,
    radix_ages: interval_flags.RadixAges = None,
    radix_formula: interval_flags.RadixFormula = None,
    tables: model_flags.Tables = model_flags.DEFAULTS,
    intervals: interval_flags.Intervals = interval_flags.DEFAULTS,
    shared: flags.Shared = flags.DEFAULTS,
) -> None:
    """A life table from a panel with uneven gaps, dated deaths and unknown states.

    Each move has a log-linear rate in continuous time, by default with age as its one term. --radix
    also takes observed, modelled, and stable for the prevalence that the fitted rates lead to.

    Parameters
    ----------
    file
        One row for each person and visit, and one for a death: id, age, state and covariates.
    move_formula
        The terms of one move, as in "ill:dead=age + sex". Repeatable.
    moves
        The direct moves, as in healthy:ill,ill:dead. Default: the changes seen between visits.
    birth
        The column of dates of birth. With --date it replaces --age.
    date
        The column of dates of visits.
    death
        The column of dates of death. With it, a death needs no row of its own.
    alive
        States that mean "alive, state unknown"; blank for a missing one. Default: unknown.
    deaths
        Whether a death's age is exact, or that of the visit by which it had happened.
    age_within_gap
        frozen holds the rates at the age of the earlier visit, as R's msm does.
    embedded
        Fit a chain of logits with steps of this many months, as IMaCh does, instead of rates.
    penalty
        Shrink the coefficients, as a remedy for a rate that runs to zero in some group. Try 1.
    """
    from mslt.methods.hazards.fit import fit_hazards

    model = fit_hazards(
        file,
        formula,
        id=id,
        age=age,
        state=state,
        birth=birth,
        date=date,
        death=death,
        absorbing=absorbing,
        alive=alive,
        deaths=deaths,
        moves=moves,
        move_formula=move_formula,
        age_within_gap=age_within_gap,
        embedded=embedded,
        penalty=penalty,
        radix_ages=radix_ages,
        radix_formula=interval_flags.mix_formula(radix_formula, tables.radix, formula or age),
        draws=tables.draws,
        seed=tables.seed,
        jobs=tables.jobs,
        **intervals.keywords(),
        **shared.reading.keywords(),
    )
    deliver(model.life_table(average=average, **tables.keywords()), shared, model=model)
