"""Tables from simulated event histories, beside survfit and pyears of R's survival."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import mslt

from harness import has_r, median_time, peak_megabytes, program, report

PEOPLE, DRAWS = 20_000, 1000
PEER = """
library(survival)
d <- read.csv(commandArgs(TRUE)[1])
d$event <- factor(ifelse(d$to == "", "none", d$to), c("none", "ill", "dead"))
d$from <- factor(d$from, c("well", "ill"))
typical <- function(work) median(replicate(3, system.time(work())[["elapsed"]]))
curve <- function() survfit(Surv(age_start, age_end, event) ~ 1, d, id = id, istate = from,
                            p0 = c(1, 0, 0), se.fit = FALSE, timefix = FALSE)
counts <- function() pyears(Surv(age_end - age_start, to == "dead") ~ tcut(age_start, 60:90) + from,
                            d, scale = 1)
fit <- curve()
steps <- diff(pmin(c(60, fit$time, 90), 90))
ill <- sum(steps * c(0, fit$pstate[, fit$states == "ill"]))
cat(format(c(typical(curve), ill, typical(counts), sum(counts()$pyears[, "ill"])), digits = 15))
"""


def simulated_spells(people):
    """Illness and death with late entry and censoring, at ages that never tie."""
    random = np.random.default_rng(1)
    entry = 60 + 20 * random.random(people) * (random.random(people) < 0.7)
    first, lost = entry + random.exponential(12, people), entry + random.uniform(5, 25, people)
    second = first + random.exponential(5, people)
    to = np.where(first > lost, "", np.where(random.random(people) < 0.6, "ill", "dead"))
    well = {"age_start": entry, "age_end": np.minimum(first, lost), "from": "well", "to": to}
    end = np.where(second > lost, "", "dead")
    ill = {"age_start": first, "age_end": np.minimum(second, lost), "from": "ill", "to": end}
    both = pd.concat([pd.DataFrame(well), pd.DataFrame(ill)[to == "ill"]])
    return both.reset_index(names="id").round(9)


def main(scale=1):
    spells = simulated_spells(PEOPLE * scale)
    print(f"{len(spells):,} spells of {PEOPLE * scale:,} people")

    def table(method, draws=0):
        options = {"ages": "60:89", "close": "stop", "radix": "well", "draws": draws, "seed": 1}
        made = mslt.from_spells(spells, method=method, **options)
        return made, made.expectancy()

    seconds, found = {}, {}
    for method in ("exponential", "aalen-johansen"):
        seconds[method], found[method] = median_time(lambda method=method: table(method))
        report(f"mslt, {method}", seconds[method], "s")
        resampled, _ = median_time(lambda method=method: table(method, DRAWS), 1)
        report(f"  with {DRAWS:,} bootstrap samples", resampled, "s")
    report("peak memory", peak_megabytes(), "MB")
    if scale > 1 or not has_r("survival"):
        return
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder) / "peer.R", Path(folder) / "spells.csv"
        script.write_text(PEER)
        spells.to_csv(data, index=False)
        survfit, ill, pyears, exposure = map(float, program("Rscript", script, data)().split())
    ours = found["aalen-johansen"][1].query("start == 'all' and state == 'ill'")["years"].item()
    np.testing.assert_allclose(ours, ill, rtol=1e-8)
    counts = found["exponential"][0].details["events"]
    np.testing.assert_allclose(counts.loc[counts["from"] == "ill", "exposure"].sum(), exposure)
    report("survfit, the curve without errors", survfit, "s")
    report("ratio", survfit / seconds["aalen-johansen"], "times faster")
    report(
        f"ratio to {DRAWS:,} survfit calls (one timed)", DRAWS * survfit / resampled, "times faster"
    )
    report("pyears, the counts alone", pyears, "s")
    report("ratio, for our whole table", pyears / seconds["exponential"], "times faster")


if __name__ == "__main__":
    main()
