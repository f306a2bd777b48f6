from typing import Literal

from mslt.cli import flags
from mslt.cli.deliver import deliver
from mslt.errors import MsltError


def run(
    model: str,
    /,
    *,
    method: Literal["linear", "exponential"] | None = None,
    close: Literal["open", "die", "stop"] | None = None,
    sparse: Literal["nearest-duration", "nearest-age", "zero"] | None = None,
    per: flags.Per = None,
    draws: flags.Draws = 0,
    seed: flags.Seed = None,
    jobs: flags.Jobs = None,
    shared: flags.Shared = flags.DEFAULTS,
) -> None:
    """A life table by age and duration from the input files of Calhoun's DDMSLT.

    It has the measures of mslt durations.

    Parameters
    ----------
    model
        A TOML file with n1, n2, n3, a1, a2, u, width, data, last, deaths, radix and mask, and
        optionally names. The vector files (m, p, d; mr, dr; or mp, dp) are text, beside it.
    method
        What happens within an interval, for totals and rates. Default: linear, as in the original.
    close
        How the last interval ends. Default: open for last = 1, and stop for last = 0.
    sparse
        How to fill cells with no population. Default: an error, if the result depends on one.
    """
    from mslt.methods.ddmslt import from_ddmslt

    for name in shared.reading.keywords():
        flag = "--" + name.replace("_", "-")
        raise MsltError(f"{flag} does not apply to DDMSLT's vector files. Leave it out.")
    table = from_ddmslt(
        model, method=method, close=close, sparse=sparse, per=per, draws=draws, seed=seed, jobs=jobs
    )
    deliver(table, shared)
