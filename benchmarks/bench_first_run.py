"""What compiling costs: each command with an empty cache, and again with a full one."""

import shlex
import tempfile
from pathlib import Path

import mslt

from harness import measured_command, report

PANEL = '--formula "age + sex" --by sex'
SURVEY = (
    "cross-section {0}/nmes1988.csv --state adl --unhealthy limited --by gender,afam "
    "--mortality {0}/us_qx_1988_sex_race.csv --match gender=sex,afam=race "
    "--match-values afam=yes:black+no:white"
)
RUNS = {
    "rates, 50,000 draws": "rates {0}/rates.csv --by sex --draws 50000",
    "rates, distribution": "rates {0}/rates.csv --by sex --draws 1000 --measure distribution",
    "simulation": "rates {0}/rates.csv --by sex --simulate 500000 --out {0}/lives.parquet",
    "durations": "durations {0}/durations.csv",
    "sullivan": "sullivan {0}/prevalence.csv --by sex",
    "cross-section": SURVEY,
    "cross-section, Gibbs": SURVEY + " --sampler gibbs",
    "panel, bootstrap": f"panel {{0}}/panel.csv {PANEL} --interval bootstrap",
    "hazards": f"hazards {{0}}/visits.csv {PANEL}",
    "hazards, embedded": f"hazards {{0}}/visits.csv {PANEL} --embedded 1",
    "spells, bootstrap": "spells {0}/spells.csv --by sex --width 5 --draws 1000",
}


def main(scale=1):
    if scale > 1:
        print("Compiling does not depend on the size of the job")
        return
    with tempfile.TemporaryDirectory() as folder:
        mslt.datasets.copy(folder)
        for place, (name, line) in enumerate(RUNS.items()):
            arguments = [word.format(folder) for word in shlex.split(line)]
            cache = str(Path(folder) / f"cache{place}")
            first, warm = (measured_command(*arguments, NUMBA_CACHE_DIR=cache)[0] for _ in range(2))
            print(name)
            report("warm", warm, "s")
            report("more on the first run", max(first - warm, 0), "s", most=15)


if __name__ == "__main__":
    main()
