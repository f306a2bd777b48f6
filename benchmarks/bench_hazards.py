"""`fit_hazards` beside R's msm on the cav data, then draws of expectancies and a large panel."""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mslt
from mslt.datasets.disability import STATES, monthly_probabilities

from harness import (
    SHARED,
    command,
    has_r,
    median_time,
    median_times,
    peak_megabytes,
    program,
    report,
)

MOVES = (
    "no_cav:mild_cav,no_cav:dead,mild_cav:no_cav,mild_cav:severe_cav,mild_cav:dead,"
    "severe_cav:mild_cav,severe_cav:dead"
)
# Without fnscale, which its manual advises, msm overflows on the first model.
MSM = """
suppressMessages(library(msm))
data <- read.csv(commandArgs(TRUE)[1])
seconds <- system.time(fit <- msm(
  subject = id, data = data, deathexact = 4, control = list(fnscale = 4000, maxit = 1000), %s))
cat(seconds[["elapsed"]], sum(seconds[1:2]), format(fit$minus2loglik, digits = 15))
"""
PLAIN = """formula = state_code ~ years, covariates = ~ donor_age, gen.inits = TRUE,
  qmatrix = rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), c(0, 0, 0, 0))"""
# msm starts from the values in its manual, and mslt from none.
MISCLASSIFIED = """formula = state ~ years, obstrue = first_obs,
  qmatrix = rbind(c(0, 0.148, 0, 0.0171), c(0, 0, 0.202, 0.081), c(0, 0, 0, 0.126), c(0, 0, 0, 0)),
  ematrix = rbind(c(0, 0.1, 0, 0), c(0.1, 0, 0.1, 0), c(0, 0.1, 0, 0), c(0, 0, 0, 0))"""


def beside_msm(scale, what, file, call, formula, **settings):
    path = SHARED / "data" / file
    data = pd.read_csv(path)
    data = pd.concat(data.assign(id=data["id"] + 10**6 * copy) for copy in range(scale))

    def fit():
        return mslt.fit_hazards(data, formula, age="years", **settings)

    report("first fit, with any loading or compiling of the kernel", median_time(fit, 1)[0], "s")
    started = time.process_time()
    ours, model = median_time(fit, 5)
    our_cpu = (time.process_time() - started) / 5
    deviance = model.details["fit"].set_index("statistic")["value"]["-2 log-likelihood"]
    report(f"cav, {len(data):,} rows, {what}, with errors", 1000 * ours, "ms")
    if scale == 1 and has_r("msm"):
        found = program("Rscript", "-e", MSM % call, path)().split()
        theirs, their_cpu, their_deviance = map(float, found)
        print(f"  -2 log L: ours {deviance:.6f}, msm {their_deviance:.6f}")
        assert their_deviance - 0.1 < deviance <= their_deviance + 1e-6
        report("msm", theirs, "s")
        report("times faster than msm", theirs / ours, least=50)
        report("times less CPU time than msm", their_cpu / our_cpu)


def cav(scale):
    beside_msm(scale, "donor age on seven rates", "cav.csv", PLAIN, "donor_age", moves=MOVES)
    hidden = {
        "moves": "1:2,1:4,2:3,2:4,3:4",
        "misclassify": "1:2,2:1,2:3,3:2",
        "true_when": "first_obs",
    }
    beside_msm(scale, "misclassified", "cav_extended.csv", MISCLASSIFIED, "1", **hidden)
    call = f"{MISCLASSIFIED}, covariates = ~ dage10"
    beside_msm(scale, "misclassified, with donor age", "cav_extended.csv", call, "dage10", **hidden)


def draws(scale):
    path = SHARED / "data/elect_simulated.csv"
    model = mslt.fit_hazards(path, "age + x", age_within_gap="frozen", radix_formula="age")

    def expectancies():
        table = model.life_table({"x": 0}, ages="70:119", close="stop", draws=1000 * scale, seed=1)
        return table.expectancy()

    report(
        f"{1000 * scale:,} draws of the expectancies to age 120", median_time(expectancies)[0], "s"
    )


def simulated_panel(people):
    """Follow people through Lièvre's monthly model, with three gaps of 14 to 30 months."""
    random = np.random.default_rng(1)
    first, female = random.uniform(70, 95, people), random.integers(2, size=people)
    visits = random.integers(14, 31, (people, 3)).cumsum(axis=1)
    who, state = np.arange(people), (random.random(people) < 0.15) * 1
    rows = [(who, first, state)]
    for month in range(1, visits.max() + 1):
        chances = monthly_probabilities(first[who] + (month - 1) / 12, female[who] * 1.0)
        below = chances[np.arange(len(who)), state].cumsum(axis=1)[:, :2]
        state = (random.random((len(who), 1)) > below).sum(axis=1)
        seen = (state == 2) | (visits[who] == month).any(axis=1)
        rows.append((who[seen], first[who[seen]] + month / 12, state[seen]))
        followed = (state < 2) & (month < visits[who, -1])
        who, state = who[followed], state[followed]
    who, age, state = map(np.concatenate, zip(*rows, strict=True))
    return pd.DataFrame({"id": who, "age": age, "state": STATES[state], "female": female[who]})


def large(scale):
    data = simulated_panel(100_000 * scale)
    seconds, _ = median_time(lambda: mslt.fit_hazards(data, "age * female"), 1)
    report(f"{100_000 * scale:,} people, {len(data):,} rows, 16 coefficients", seconds, "s")
    report("peak memory so far", peak_megabytes(), "MB")
    some = data[data["id"] < 10_000 * scale]
    seconds, _ = median_time(lambda: mslt.fit_hazards(some, "age * female", embedded=1), 1)
    report(f"{10_000 * scale:,} people in the monthly embedded chain", seconds, "s")


def waits(scale):
    """The slowest things to ask of a fit, beside the plain command."""
    people, random = 20_000 * scale, np.random.default_rng(2)
    data = simulated_panel(people)
    data["school"] = random.integers(6, 19, people)[data["id"]]
    data["income"] = random.lognormal(0, 0.5, people).round(3)[data["id"]]
    # Half of the 9, 9 and 7 s that they took in format 1's release, over its plain 2.7 s.
    asked = {
        "--average": 4.5 / 2.7,
        "--interval bootstrap --draws 100": 4.5 / 2.7,
        "--measure distribution": 3.5 / 2.7,
    }
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder) / "visits.csv", index=False)
        plain = ["hazards", file, "--formula", "age + female + school + income", "--by", "female"]
        runs = [command(*plain, "--seed", 1, *flags.split()) for flags in ("", *asked)]
        usual, *others = median_times(*runs, repeats=3 if scale == 1 else 1)
    report(f"the plain command on {people:,} people", usual, "s")
    for (flags, most), seconds in zip(asked.items(), others, strict=True):
        report(f"{flags}, over that", seconds / usual, "times", most=most)


def main(scale=1):
    print("Panels with irregular visits")
    with warnings.catch_warnings(action="ignore", category=mslt.MsltWarning):
        if SHARED.is_dir():
            cav(scale)
            draws(scale)
        else:
            print("  ../shared is absent: going on without the cav and elect data")
        large(scale)
        waits(scale)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
