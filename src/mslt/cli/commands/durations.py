from typing import Literal

from mslt.cli import flags
from mslt.cli.deliver import deliver
from mslt.cli.reading import MORTALITY_DEFAULTS, MortalityReading


def run(
    file: flags.File,
    /,
    *,
    mortality: str | None = None,
    method: Literal["exponential", "linear"] | None = None,
    keep: str | None = None,
    restart: str | None = None,
    open_duration: float | None = None,
    sparse: Literal["nearest-duration", "nearest-age", "zero"] | None = None,
    timing: flags.Timing = None,
    by: flags.By = None,
    radix: str | None = None,
    close: flags.Close = None,
    absorbing: flags.Absorbing = None,
    open_age: float | None = None,
    per: flags.Per = None,
    blank: flags.Blank = None,
    draws: flags.Draws = 0,
    seed: flags.Seed = None,
    jobs: flags.Jobs = None,
    shared: flags.Shared = flags.DEFAULTS,
    mortality_reading: MortalityReading = MORTALITY_DEFAULTS,
) -> None:
    """A life table whose moves depend on age and on the time spent in the current state.

    Its own measures are duration-table (l, L, T and e by duration), duration-expectancy (by
    current state and duration) and duration-effect (beside the table that ignores duration).

    Parameters
    ----------
    file
        Columns age, duration, from, to, and rate, or events and exposure, or probability. A blank
        duration holds for the whole state, and a blank from gives deaths in every state.
    mortality
        A life table by age, or by state and age; or deaths in rows like the main file's.
    method
        What happens within an interval, for rates. Default: exponential.
    keep
        Moves that preserve duration, as in part:full,full:part.
    restart
        Values of to, such as new_job, that mean entering the same state again at duration 0.
    open_duration
        Start the last duration here, pooling later events and exposure. Default: the longest.
    sparse
        How to fill cells with no data. Default: an error, if the result depends on one.
    radix
        The starting mix, with any durations in years, as in single=0.7,married:5=0.3.
    open_age
        Start the last interval at this age, pooling later events and exposure.
    """
    from mslt.methods.durations.table import from_durations

    table = from_durations(
        file,
        mortality=mortality,
        method=method,
        keep=keep,
        restart=restart,
        open_duration=open_duration,
        sparse=sparse,
        timing=timing,
        by=by,
        radix=radix,
        close=close,
        absorbing=absorbing,
        open_age=open_age,
        per=per,
        blank=blank,
        draws=draws,
        seed=seed,
        jobs=jobs,
        **shared.reading.keywords(),
        **mortality_reading.keywords(),
    )
    deliver(table, shared)
