"""A regression on a million simulated spells, beside R's survSplit with a Poisson glm."""

import tempfile
from pathlib import Path

import numpy as np

import mslt

from bench_spells import simulated_spells
from harness import has_r, measured_command, median_time, program, report

PEOPLE = 720_000
PEER = """
library(survival)
d <- read.csv(commandArgs(TRUE)[1])
started <- proc.time()[["elapsed"]]
d$moved <- d$to != ""
d <- survSplit(Surv(age_start, age_end, moved) ~ from + to + sex + score, d, cut = 61:110)
d$age <- (d$age_start + d$age_end) / 2
effect <- function(origin, target) {
  coef(glm(moved & to == target ~ age + sex + score + offset(log(age_end - age_start)),
           poisson, d[d$from == origin, ], model = FALSE))[["sexmale"]]
}
effects <- c(effect("ill", "dead"), effect("well", "ill"), effect("well", "dead"))
cat(format(c(proc.time()[["elapsed"]] - started, effects), digits = 15))
"""


def main(scale=1):
    spells, random = simulated_spells(PEOPLE * scale), np.random.default_rng(2)
    spells["sex"] = np.where(spells["id"] % 2, "male", "female")
    spells["score"] = random.normal(size=PEOPLE * scale).round(2)[spells["id"]]
    print(f"{len(spells):,} spells of {PEOPLE * scale:,} people")
    with tempfile.TemporaryDirectory() as folder:
        script, data, saved = (Path(folder) / name for name in ("peer.R", "spells.csv", "a.mslt"))
        spells.to_csv(data, index=False)
        call = ["spells", data, "--formula", "age + sex + score", "--seed", 1, "--out", saved]
        seconds, peak = measured_command(*call)
        report("the whole command, with its table and intervals", seconds, "s")
        report("peak memory", peak, "MB", most=2000 if scale == 1 else None)
        if scale > 1 or not has_r("survival"):
            return
        script.write_text(PEER)
        fitted, _ = median_time(lambda: mslt.fit_spells(spells, "age + sex + score"))
        theirs, *effects = map(float, program("Rscript", script, data)().split())
        ours = mslt.load(saved).measure("coefficients").query("term == 'sex[T.male]'")
    np.testing.assert_allclose(ours["estimate"], effects, atol=1e-3)
    report("survSplit at each birthday and glm, without reading", theirs, "s")
    report("fit_spells, without reading", fitted, "s")
    report("ratio", theirs / fitted, "times faster", least=10)
    report("ratio to our whole command", theirs / seconds, "times faster", least=10)


if __name__ == "__main__":
    main()
