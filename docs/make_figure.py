"""Draw the README's figure, docs/figure.png, from bundled data: python docs/make_figure.py"""

from pathlib import Path

import mslt


def main() -> None:
    rates = mslt.datasets.load("rates")
    table = mslt.from_rates(rates, by="sex", draws=1000, seed=1)
    table.plot("expectancy").figure.savefig(Path(__file__).with_name("figure.png"), dpi=200)


if __name__ == "__main__":
    main()
