"""The Bayesian Sullivan method beside MCMCpack's MCMCprobit, on a simulated survey.

The survey has the size and the covariates of Lynch and Brown's: 10,659 people, 7 coefficients.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import mslt
from mslt.stats import probit
from mslt.stats.mcmc import diagnose

import harness

PEOPLE = 10_659
FORMULA = "age + sex + race + south + school + income"
PROFILES = [
    "race=white,means=race:white",
    "race=black,means=race:black",
    "race=black,means=race:white",
]
DRAWS, GIBBS_ITERATIONS, CHAINS = 40_000, 2_500, 4

PEER = """
suppressMessages(library(MCMCpack))
files <- commandArgs(TRUE)
people <- read.csv(files[1])
run <- function(seed) MCMCprobit(
  ill ~ I(age + 0.5) + sex + race + south + school + income,
  data = people, burnin = 20, mcmc = as.integer(files[3]) - 20, seed = seed
)
seconds <- system.time(chains <- lapply(seq_len(as.integer(files[4])), run))[["elapsed"]]
write.csv(do.call(rbind, chains), files[2], row.names = FALSE)
cat(seconds)
"""


def simulate(people):
    random = np.random.default_rng(1)
    male, black, south = random.random((3, people)) < [[0.42], [0.12], [0.38]]
    age = 50 + (45 * random.beta(1, 2, people)).astype(int)
    school = random.normal(12.8 - 1.5 * black, 3.3).round().clip(0, 20)
    income = random.gamma(2.5, 1.2 * school + 1)
    score = -1.2 + 0.02 * age - 0.05 * male + 0.25 * black + 0.1 * south - 0.05 * school
    return pd.DataFrame(
        {
            "ill": (score - 0.01 * income + random.normal(size=people) > 0).astype(int),
            "age": age,
            "sex": np.where(male, "male", "female"),
            "race": np.where(black, "black", "white"),
            "south": south.astype(int),
            "school": school,
            "income": income,
        }
    )


def fit(people, **keywords):
    life = mslt.datasets.load("us_qx_1988_sex_race")
    settings = {"state": "ill", "unhealthy": 1, "match": "sex,race", "seed": 1}
    return mslt.fit_cross_section(people, FORMULA, mortality=life, **settings, **keywords)


def gibbs_rate(people, jobs, iterations):
    """Return the kernel's iterations per second over all chains."""
    x = pd.get_dummies(people.drop(columns="ill"), drop_first=True).assign(one=1)
    model = probit.make_probit(x.to_numpy(float), people["ill"].to_numpy(), np.ones(len(people)))
    starts = np.tile(probit.find_mode(model)[0], (CHAINS, 1))
    seconds, _ = harness.median_time(
        lambda: probit.run_gibbs(model, starts, iterations, 1, 1, jobs)
    )
    return CHAINS * iterations / seconds


def whole_job(people, survey, folder):
    def job():
        table = fit(people, mortality_model="sampled").life_table(PROFILES)
        return table.explained(*PROFILES)

    harness.report("the paper's job (1,000 draws, 3,000 tables)", harness.median_time(job)[0], "s")
    mslt.datasets.load("us_qx_1988_sex_race").to_csv(folder / "life.csv", index=False)
    arguments = ["cross-section", survey, "--mortality", folder / "life.csv", "--state", "ill"]
    arguments += ["--unhealthy", 1, "--match", "sex,race", "--formula", FORMULA, "--seed", 1]
    arguments += ["--mortality-model", "sampled", "--contrast", PROFILES[0]]
    arguments += ["--versus", PROFILES[1], "--adjusted", PROFILES[2]]
    arguments += [part for profile in PROFILES for part in ("--profile", profile)]
    for draws in (1000, 10_000):
        seconds, megabytes = harness.measured_command(*arguments, "--draws", draws)
        harness.report(f"the command with {draws:,} draws, start-up included", seconds, "s")
        harness.report("  its peak memory", megabytes, "MB")


def main(scale=1):
    people = simulate(PEOPLE * scale)
    print(f"Bayesian Sullivan: {len(people):,} simulated people, 7 coefficients")
    seconds, model = harness.median_time(lambda: fit(people, draws=DRAWS // scale))
    ours = model.coefficients
    rate = ours["ess_bulk"].to_numpy() / seconds
    harness.report("effective draws of the worst coefficient, whole fit", rate.min(), "per s")
    kernel, one_thread = (gibbs_rate(people, jobs, GIBBS_ITERATIONS // scale) for jobs in (None, 1))
    harness.report("Gibbs iterations", kernel, "per s")

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        people.to_csv(survey := folder / "survey.csv", index=False)
        whole_job(people, survey, folder)
        if scale != 1 or not harness.has_r("MCMCpack"):
            return
        (folder / "peer.R").write_text(PEER)
        files = folder / "peer.R", survey, folder / "draws.csv"
        peer_seconds = float(harness.program("Rscript", *files, GIBBS_ITERATIONS, CHAINS)())
        theirs = pd.read_csv(folder / "draws.csv").to_numpy()

    # Both samplers are judged by the same estimator of effective sample size.
    effective = diagnose(theirs.reshape(CHAINS, -1, 7)).ess_bulk
    peer_rate, peer_kernel = effective / peer_seconds, CHAINS * GIBBS_ITERATIONS / peer_seconds
    harness.report("MCMCprobit: effective draws of the worst coefficient", peer_rate.min(), "per s")
    harness.report("MCMCprobit: iterations", peer_kernel, "per s")
    error = ours["se"] * np.sqrt(1 / effective + 1 / ours["ess_bulk"])
    gap = (abs(ours["estimate"] - theirs.mean(axis=0)) / error).max()
    harness.report("largest gap between posterior means", gap, "Monte Carlo errors", most=4)
    harness.report("effective draws per second", rate.min() / peer_rate.min(), "times", least=40)
    harness.report("  for the least favourable coefficient", (rate / peer_rate).min(), "times")
    harness.report("Gibbs iterations per second", kernel / peer_kernel, "times", least=4)
    harness.report("  on one thread", one_thread / peer_kernel, "times")


if __name__ == "__main__":
    main()
