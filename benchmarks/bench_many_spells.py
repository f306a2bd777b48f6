"""A table from 900,000 simulated spells, with every check, beside the counts of R's pyears."""

import tempfile
from pathlib import Path

import numpy as np

import mslt

import harness
from bench_spells import simulated_spells

PEOPLE = 640_000
OPTIONS = {"ages": "60:89", "close": "stop", "radix": "well"}
PEER = """
library(survival)
d <- readRDS(commandArgs(TRUE)[1])
counts <- function() pyears(Surv(age_end - age_start, to == "dead") ~ tcut(age_start, 60:90) + from,
                            d, scale = 1)
ill <- sum(counts()$pyears[, "ill"])
cat(format(c(system.time(counts())[["elapsed"]], ill), digits = 15))
"""
CONVERT = """
d <- read.csv(commandArgs(TRUE)[1], colClasses = c(NA, "numeric", "numeric", "factor", "character"))
saveRDS(d, commandArgs(TRUE)[2], compress = FALSE)
"""


def main(scale=1):
    spells = simulated_spells(PEOPLE * scale)
    print(f"{len(spells):,} spells of {PEOPLE * scale:,} people")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        spells.to_csv(data := folder / "spells.csv", index=False)
        flags = [word for flag, value in OPTIONS.items() for word in (f"--{flag}", value)]
        seconds, peak = harness.measured_command("spells", data, *flags)
        harness.report("the whole command, from CSV", seconds, "s")
        harness.report("its peak memory", peak, "MB", most=500 if scale == 1 else None)
        seconds, peak = harness.measured_command("spells", data, *flags, "--stream")
        harness.report("the whole command, streamed", seconds, "s")
        harness.report("its peak memory, streamed", peak, "MB")

        def ours():
            table = mslt.from_spells(spells, **OPTIONS)
            table.expectancy()
            return table.details["events"].query("`from` == 'ill'")["exposure"].sum()

        exposure = ours()
        if not harness.has_r("survival"):
            harness.report("the table, after reading", harness.median_time(ours)[0], "s")
            return
        for script, text in (("convert.R", CONVERT), ("peer.R", PEER)):
            (folder / script).write_text(text)
        harness.program("Rscript", folder / "convert.R", data, folder / "spells.rds")()

        def theirs():
            said = harness.program("Rscript", folder / "peer.R", folder / "spells.rds")()
            seconds, ill = map(float, said.split())
            np.testing.assert_allclose(exposure, ill)
            return harness.Seconds(seconds)

        table, pyears = harness.median_times(ours, theirs, repeats=5 if scale == 1 else 1)
    harness.report("the table, after reading", table, "s")
    harness.report("pyears, the counts alone", pyears, "s")
    harness.report("ratio", pyears / table, "times faster", least=1 if scale == 1 else None)


if __name__ == "__main__":
    main()
