"""Panel logits and their bootstrap on dtms's workdata, beside R's nnet::multinom."""

import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import mslt

from harness import (
    SHARED,
    Seconds,
    command,
    has_r,
    median_time,
    median_times,
    peak_megabytes,
    program,
    report,
)

WORKDATA = SHARED / "data" / "workdata.csv.gz"
FORMULA = "Gender + Age + I(Age**2)"
REPLICATES = 1000

# nnet gets ready-made pairs, and only its fits are timed. It prints seconds and log-likelihoods.
# At its default tolerance it stops short of the maximum, so the last fit is there to check ours.
NNET = """
library(nnet)
pairs <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
timed <- function(times, fit) {
  seconds <- replicate(times, system.time(model <<- fit())[["elapsed"]])
  cat(median(seconds), format(-model$deviance / 2, digits = 12), "\\n")
}
terms <- to ~ from + Gender + Age + I(Age^2)
timed(3, function() multinom(terms, pairs, trace = FALSE, maxit = 1000))
if (length(commandArgs(TRUE)) > 1) quit()
timed(3, function() multinom(update(terms, ~ . + income), pairs, trace = FALSE, maxit = 1000))
counts <- aggregate(list(n = rep(1, nrow(pairs))), pairs[c("from", "to", "Gender", "Age")], sum)
timed(3, function() {
  for (i in 1:20) fit <- multinom(terms, counts, weights = n, trace = FALSE, maxit = 1000)
  fit
})
pairs$Age <- (pairs$Age - 70) / 10
timed(1, function() {
  multinom(update(terms, ~ . + income), pairs, trace = FALSE, maxit = 1000, reltol = 1e-13)
})
"""


def workdata(scale):
    rows = pd.read_csv(WORKDATA)
    return pd.concat([rows.assign(ID=rows["ID"] + 10_000 * copy) for copy in range(scale)])


def as_pairs(rows):
    """The steps that dtms keeps, with a simulated covariate that differs in every row."""
    pairs = rows.rename(columns={"State": "from"}).assign(to=rows.groupby("ID")["State"].shift(-1))
    pairs = pairs.dropna().query("`from` != 'Dead'").astype({"from": "category", "to": "category"})
    return pairs.assign(income=np.random.default_rng(1).normal(size=len(pairs)).round(8))


def log_likelihood(details):
    return details.set_index("statistic")["value"]["log-likelihood"]


def fit(pairs, formula, **settings):
    return mslt.fit_panel(pairs, formula, pooled=True, **settings)


def main(scale=1):
    if not WORKDATA.exists():
        print("  ../shared/data/workdata.csv.gz is absent: nothing to run")
        return
    rows = workdata(scale)
    pairs = as_pairs(rows)
    print(f"Panel logit on {len(pairs):,} transitions")
    with tempfile.TemporaryDirectory() as folder:
        long, ready = Path(folder) / "long.csv.gz", Path(folder) / "pairs.csv"
        rows.to_csv(long, index=False)
        flags = ["--pooled", "--formula", FORMULA, "--by", "Gender", "--ages", "50:99"]
        flags += ["--close", "die", "--interval", "bootstrap", "--seed", 1, "--format", "csv"]
        run = command("panel", long, *flags, "--draws", REPLICATES)
        whole, output = median_time(run)
        assert (pd.read_csv(io.StringIO(output))["se"] > 0).all()
        report(f"the whole command, with {REPLICATES:,} person bootstraps", whole, "s")

        alone, model = median_time(lambda: fit(pairs, FORMULA, draws=0))
        both, _ = median_time(lambda: fit(pairs, FORMULA, interval="bootstrap", draws=REPLICATES))
        replicate = (both - alone) / REPLICATES
        report("one replicate, resampling and starting mix included", 1000 * replicate, "ms")
        varied, other = median_time(lambda: fit(pairs, f"{FORMULA} + income", draws=0), repeats=5)
        report("fit_panel with a continuous covariate, clustered errors included", varied, "s")
        report("peak memory", peak_megabytes(), "MB")
        if scale > 1 or not has_r("nnet"):
            return
        pairs.to_csv(ready, index=False)
        found = np.loadtxt(io.StringIO(program("Rscript", "-e", NNET, ready)()))
        once = program("Rscript", "-e", NNET, ready, "first only")
        whole, plain = median_times(run, lambda: Seconds(once().split()[0]), repeats=7)

    (_, continuous, counted, _), theirs = found[:, 0], found[:, 1]
    ours = np.array([log_likelihood(each.details["fit"]) for each in (model, other) * 2])
    assert (ours > theirs - 1e-6).all(), (ours, theirs)
    np.testing.assert_allclose(ours[[0, 2, 3]], theirs[[0, 2, 3]], rtol=0, atol=1e-3)
    report("one nnet fit to the rows", plain, "s")
    report("the whole command over that", whole / plain, most=0.7)
    report("one nnet fit to their counts", counted / 20, "s")
    report(f"the whole command over {REPLICATES:,} of those", whole / (REPLICATES * counted / 20))
    report(
        "nnet on aggregated counts over one replicate", counted / 20 / replicate, "times", least=20
    )
    report(
        "nnet over all of fit_panel, continuous covariate", continuous / varied, "times", least=15
    )


if __name__ == "__main__":
    main()
