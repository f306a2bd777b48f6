from typing import Literal

from mslt.cli import flags
from mslt.cli.deliver import deliver


def run(
    file: flags.File,
    /,
    *,
    kind: Literal["period", "cohort"] = "period",
    lost: str | None = None,
    counts: str | None = None,
    by: flags.By = None,
    radix: flags.Radix = None,
    close: flags.Close = None,
    absorbing: flags.Absorbing = None,
    open_age: float | None = None,
    last_width: flags.LastWidth = None,
    per: flags.Per = None,
    blank: flags.Blank = None,
    draws: flags.Draws = 0,
    seed: flags.Seed = None,
    jobs: flags.Jobs = None,
    shared: flags.Shared = flags.DEFAULTS,
) -> None:
    """A life table by Islam's birth-death method, for many states or for the law of counts.

    Its own measures are drift (the sum over states against the number alive), counts (the mean,
    variance and quantiles of the number in each state) and count-probabilities.

    Parameters
    ----------
    file
        Columns age, from, to, and rate or events and exposure.
    kind
        Period data are iterated to the table's own person-years; a cohort's exposure is used as
        observed.
    lost
        Values of to that mean lost to follow-up. They end exposure, and are not exits.
    counts
        For --measure count-probabilities: the least and the most, as in 40:60. Default: 0 to
        --cohort-size.
    open_age
        Start the last interval at this age, pooling later events and exposure.
    """
    from mslt.methods.birth_death import birth_death

    table = birth_death(
        file,
        kind=kind,
        lost=lost,
        by=by,
        radix=radix,
        close=close,
        absorbing=absorbing,
        open_age=open_age,
        last_width=last_width,
        per=per,
        blank=blank,
        draws=draws,
        seed=seed,
        jobs=jobs,
        **shared.reading.keywords(),
    )
    deliver(table, shared, counts=counts)
