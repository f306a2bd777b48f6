from typing import Literal

from mslt.cli import flags
from mslt.cli.deliver import deliver


def run(
    file: flags.File,
    /,
    *,
    method: Literal["exponential", "linear", "single-move"] | None = None,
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
    """A life table from rates, or from events and exposure.

    Parameters
    ----------
    file
        Columns age, from, to, and rate or events and exposure; optionally ax and width.
    method
        What happens within an interval. Default: exponential, or linear where ax is given.
    open_age
        Start the last interval at this age, pooling later events and exposure.
    """
    from mslt.methods.rates import from_rates

    table = from_rates(
        file,
        method=method,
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
    deliver(table, shared)
