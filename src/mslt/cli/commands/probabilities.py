from mslt.cli import flags
from mslt.cli.deliver import deliver


def run(
    file: flags.File,
    /,
    *,
    timing: flags.Timing = None,
    by: flags.By = None,
    radix: flags.Radix = None,
    close: flags.Close = None,
    absorbing: flags.Absorbing = None,
    last_width: flags.LastWidth = None,
    per: flags.Per = None,
    blank: flags.Blank = None,
    jobs: flags.Jobs = None,
    shared: flags.Shared = flags.DEFAULTS,
) -> None:
    """A life table from transition probabilities: a Markov chain with rewards.

    Parameters
    ----------
    file
        Columns age, from, to and probability; optionally time_in_origin and width.
    """
    from mslt.methods.probabilities import from_probabilities

    table = from_probabilities(
        file,
        timing=timing,
        by=by,
        radix=radix,
        close=close,
        absorbing=absorbing,
        last_width=last_width,
        per=per,
        blank=blank,
        jobs=jobs,
        **shared.reading.keywords(),
    )
    deliver(table, shared)
