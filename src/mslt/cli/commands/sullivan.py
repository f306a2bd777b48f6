from typing import Literal

from mslt.cli import flags, model_flags
from mslt.cli.deliver import deliver
from mslt.cli.reading import MORTALITY_DEFAULTS, MortalityReading


def run(
    file: flags.File,
    /,
    *,
    mortality: str | None = None,
    by: flags.By = None,
    age: str | None = None,
    state: str | None = None,
    unhealthy: str | None = None,
    age_groups: str | None = None,
    weight: model_flags.Weight = None,
    strata: model_flags.Strata = None,
    cluster: model_flags.Cluster = None,
    institutions: str | None = None,
    institution_state: str | None = None,
    mortality_variance: Literal["closed", "all", "none"] | None = None,
    close: flags.Close = None,
    per: flags.Per = None,
    mortality_per: float | None = None,
    blank: flags.Blank = None,
    jobs: flags.Jobs = None,
    shared: flags.Shared = flags.DEFAULTS,
    mortality_reading: MortalityReading = MORTALITY_DEFAULTS,
) -> None:
    """Healthy life expectancy from prevalence and a life table: Sullivan's method.

    Parameters
    ----------
    file
        Columns age and prevalence (the share unhealthy), with n or se, and optionally state. Or a
        survey's records, one row for each person. --measure observed prints the prevalence used.
    mortality
        A life table: age and qx, mx, or deaths and population; optionally ax. Default: these
        columns of the main file.
    age
        The column of ages. Default: age.
    state
        The column of health states. Default: state, if there is one.
    unhealthy
        The states that count as unhealthy; the others are healthy. Default: keep all states.
    age_groups
        For records: a width, or the ages at which groups start, as in 65,75,85. Default: the
        records' own labels, or five years with the oldest pooled.
    institutions
        The column, in either file, with the share of people who live in institutions.
    institution_state
        The state that they are in. Default: unhealthy if there is one, else institution.
    mortality_variance
        Which intervals' counted deaths add to standard errors. Default: closed, which is all but
        an open interval.
    mortality_per
        What qx and mx are out of, such as 1000. --per scales prevalence only.
    """
    from mslt.methods.sullivan.table import sullivan

    table = sullivan(
        file,
        mortality=mortality,
        by=by,
        age=age,
        state=state,
        unhealthy=unhealthy,
        age_groups=age_groups,
        weight=weight,
        strata=strata,
        cluster=cluster,
        institutions=institutions,
        institution_state=institution_state,
        mortality_variance=mortality_variance,
        close=close,
        per=per,
        mortality_per=mortality_per,
        blank=blank,
        jobs=jobs,
        **shared.reading.keywords(),
        **mortality_reading.keywords(),
    )
    deliver(table, shared)
