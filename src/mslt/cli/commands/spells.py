from typing import Literal

from mslt.cli import flags, model_flags
from mslt.cli.deliver import deliver


def run(
    file: flags.File,
    /,
    *,
    method: Literal["exponential", "aalen-johansen"] = "exponential",
    id: model_flags.Id = "id",
    by: flags.By = None,
    ages: str | None = None,
    width: float = 1.0,
    radix: flags.Radix = None,
    close: flags.Close = None,
    absorbing: flags.Absorbing = None,
    sparse: Literal["nearest", "zero"] | None = None,
    max_duration: float | None = None,
    duration_in: str | None = None,
    first_spell: Literal["new", "unknown"] | None = None,
    weight: model_flags.Weight = None,
    strata: model_flags.Strata = None,
    cluster: model_flags.Cluster = None,
    draws: flags.Draws = 0,
    seed: flags.Seed = None,
    jobs: flags.Jobs = None,
    shared: flags.Shared = flags.DEFAULTS,
) -> None:
    """A life table from dated event histories, with late entry and censoring.

    Parameters
    ----------
    file
        Columns id, age_start, age_end, from and to (blank if censored); or birth, date_start and
        date_end in place of the ages. --measure events prints events and exposure, and --measure
        timing the mean time of each move.
    method
        Constant rates within each interval, or the nonparametric table with exact time in state.
    ages
        The starts of the first and last intervals, as in 60:95, or the first alone. Default: as
        far as the data carry.
    width
        Of the intervals, in years.
    sparse
        Where nobody is at risk in a state: use the nearest age's rates, or let nobody move.
        Default: an error where it matters.
    max_duration
        Let rates depend on the years in the current state too, up to an open interval that starts
        here. An optional column, duration, gives those years at age_start.
    duration_in
        The states whose rates depend on duration. Default: all.
    first_spell
        A stay whose beginning was not seen starts at duration 0 (new, the default), or is used
        only once it has lasted --max-duration (unknown; needs --radix).
    """
    from mslt.methods.spells.table import from_spells

    table = from_spells(
        file,
        method=method,
        id=id,
        by=by,
        ages=ages,
        width=width,
        radix=radix,
        close=close,
        absorbing=absorbing,
        sparse=sparse,
        max_duration=max_duration,
        duration_in=duration_in,
        first_spell=first_spell,
        weight=weight,
        strata=strata,
        cluster=cluster,
        draws=draws,
        seed=seed,
        jobs=jobs,
        **shared.reading.keywords(),
    )
    deliver(table, shared)
