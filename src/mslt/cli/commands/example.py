import sys
from pathlib import Path

from mslt.cli import flags
from mslt.cli.deliver import deliver

INTRODUCTION = """\
Years that people in the United States can expect to live with and without disability, from the
transition model of Lièvre, Brouard and Heathcote (2003). To run it yourself:

    mslt example --copy examples
    mslt probabilities examples/probabilities.csv --by sex --radix healthy=0.95,disabled=0.05
"""


def run(*, copy: Path | None = None, shared: flags.Shared = flags.DEFAULTS) -> None:
    """Run an example on bundled data, or copy the example files as templates.

    Parameters
    ----------
    copy
        Write the example files into this folder.
    """
    from mslt import datasets
    from mslt.methods.probabilities import from_probabilities

    if copy is not None:
        for path in datasets.copy(copy):
            print(f"{path}: {datasets.describe(path.stem)}")
        return
    print(INTRODUCTION, file=sys.stderr)
    table = from_probabilities(
        datasets.load("probabilities"),
        by="sex",
        radix={"healthy": 0.95, "disabled": 0.05},
        **shared.reading.keywords(),
    )
    deliver(table, shared)
