"""Sullivan tables for many areas from a simulated clustered survey, beside R's survey."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import mslt

from harness import has_r, median_time, peak_megabytes, program, report

AREAS, PEOPLE_PER_AREA, CLUSTER_SIZE = 20, 5000, 50
PEER = """
suppressMessages(library(survey))
d <- read.csv(commandArgs(TRUE)[1])
d$group <- d$age %/% 5
seconds <- system.time({
  design <- svydesign(~psu, strata = ~area, weights = ~weight, data = d)
  found <- svyby(~ill, ~group + sex + area, design, svymean)
})[["elapsed"]]
cat(format(c(seconds, SE(found)), digits = 15))
"""


def simulated_survey(areas):
    random, people = np.random.default_rng(1), areas * PEOPLE_PER_AREA
    age, psu = random.integers(50, 90, people), np.arange(people) // CLUSTER_SIZE
    chance = 0.008 * (age - 40) + random.uniform(0, 0.1, psu.max() + 1)[psu]
    return pd.DataFrame(
        {
            "area": np.arange(people) // PEOPLE_PER_AREA,
            "psu": psu,
            "weight": random.uniform(0.5, 2, people),
            "sex": random.choice(["female", "male"], people),
            "age": age,
            "ill": (random.random(people) < chance).astype(int),
        }
    )


def main(scale=1):
    survey, life = simulated_survey(AREAS * scale), mslt.datasets.load("us_qx_2014_sex")
    print(f"{2 * AREAS * scale:,} tables from {len(survey):,} people, with errors and contrasts")

    def work():
        design = {"weight": "weight", "strata": "area", "cluster": "psu"}
        table = mslt.sullivan(
            survey, mortality=life, by="area,sex", state="ill", unhealthy="1", **design
        )
        return table, table.expectancy(), table.contrast("sex=female", "sex=male")

    ours, (table, *_) = median_time(work)
    report("mslt", ours, "s")
    report("peak memory", peak_megabytes(), "MB")
    if scale > 1 or not has_r("survey"):
        return
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder) / "peer.R", Path(folder) / "survey.csv"
        script.write_text(PEER)
        survey.to_csv(data, index=False)
        theirs, *errors = map(float, program("Rscript", script, data)().split())
    found = table.details["observed"].query("state == 'unhealthy'")["se"]
    np.testing.assert_allclose(found, errors, rtol=1e-9)
    report("svyby, prevalence and its errors alone", theirs, "s")
    report("ratio", theirs / ours, "times faster")


if __name__ == "__main__":
    main()
