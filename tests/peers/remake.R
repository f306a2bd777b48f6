# Writes the figures that test_peers.py holds mslt to, from the files of `mslt example --copy DIR`.
# Usage: Rscript tests/peers/remake.R DIR tests/peers/figures.json

peers <- c("msm", "nnet", "survival", "survey")
for (peer in peers) suppressMessages(library(peer, character.only = TRUE))
arguments <- commandArgs(trailingOnly = TRUE)
stopifnot("Give the folder of examples and the file to write" = length(arguments) == 2)

checksums <- list()
example <- function(file) {
  path <- file.path(arguments[1], file)
  checksums[[file]] <<- unname(tools::md5sum(path))
  read.csv(path, na.strings = "")
}
living <- c("healthy", "disabled")
states <- c(living, "dead")
sexes <- c(female = "female", male = "male")
estimates <- function(fit) {
  data.frame(term = names(coef(fit)), estimate = unname(coef(fit)), se = sqrt(unname(diag(vcov(fit)))))
}

# msm ---------------------------------------------------------------------------------------------

visits <- transform(example("visits.csv"),
  state = match(state, states), male = as.numeric(sex == "male"), decades = (age - 80) / 10
)
hazards <- function(terms, ...) {
  guess <- rbind(c(0, 0.1, 0.05), c(0.1, 0, 0.2), 0)
  # The default tolerance stops some digits short of the optimum.
  fit <- msm(state ~ age, id, visits,
    qmatrix = guess, deathexact = 3, center = FALSE, ...,
    control = list(fnscale = 2000, reltol = 1e-16, maxit = 1000, ndeps = rep(1e-4, 4 * length(terms)))
  )
  stopifnot(fit$opt$convergence == 0)
  fit$figures <- list(minus_2_log_likelihood = fit$minus2loglik, coefficients = data.frame(
    from = rep(living, each = 2), to = c("disabled", "dead", "healthy", "dead"),
    term = rep(terms, each = 4), estimate = unname(fit$estimates), se = sqrt(diag(fit$covmat))
  ))
  fit
}
constant <- hazards(c("Intercept", "male"), covariates = ~male)
frozen <- hazards(c("Intercept", "decades", "male"), covariates = ~ decades + male)
stepped <- hazards(c("Intercept", "from_85"), pci = 85)
years <- expand.grid(state = living, start = living, sex = sexes, span = c(10, Inf))
years$years <- mapply(function(state, start, sex, span) {
  totlos.msm(constant, start, tot = span, covariates = list(male = sex - 1))[state]
}, as.integer(years$state), as.integer(years$start), as.integer(years$sex), years$span)

msm_figures <- list(
  conventions = paste(
    "visits.csv, with exact ages at death. Coefficients are of log rates per year, not centred;",
    "errors are from the observed information. decades is (age - 80) / 10 at the earlier visit.",
    "In `stepped` the rates change at exactly 85, also between visits (pci). `years` is",
    "totlos.msm of `constant` over `span` years, or over all time where there is no span."
  ),
  constant = constant$figures, frozen = frozen$figures, stepped = stepped$figures,
  years = transform(years, span = ifelse(is.finite(span), span, NA))
)

# nnet --------------------------------------------------------------------------------------------

panel <- example("panel.csv")
steps <- merge(panel, with(panel, data.frame(id, age = age - 1, to = state)))
steps <- transform(steps, male = as.numeric(sex == "male"), decades = (age - 80) / 10)
logits <- lapply(living, function(from) {
  leaving <- transform(steps[steps$state == from, ], to = relevel(factor(to), from))
  fit <- multinom(to ~ decades + male, leaving,
    Hess = TRUE, reltol = 1e-16, maxit = 1000, trace = FALSE
  )
  stopifnot(fit$convergence == 0)
  list(log_likelihood = as.numeric(logLik(fit)), coefficients = data.frame(
    from, to = rep(rownames(coef(fit)), each = 3), term = c("Intercept", "decades", "male"),
    estimate = c(t(coef(fit))), se = sqrt(unname(diag(vcov(fit))))
  ))
})
nnet_figures <- list(
  conventions = paste(
    "panel.csv as steps of one year, with one multinom for each origin; the log-likelihood is",
    "their sum. Coefficients are log odds against staying; errors take steps as independent.",
    "decades is (age - 80) / 10 at the start of the step."
  ),
  log_likelihood = sum(sapply(logits, `[[`, "log_likelihood")),
  coefficients = do.call(rbind, lapply(logits, `[[`, "coefficients"))
)

# survival ----------------------------------------------------------------------------------------

spells <- example("spells.csv")
spells$event <- factor(ifelse(is.na(spells$to), "censored", spells$to), c("censored", states))
starts <- seq(70, 90, 5)
counts <- do.call(rbind, lapply(states, function(state) {
  cells <- pyears(
    Surv(age_end - age_start, event == state) ~ tcut(age_start, c(starts, 200), starts) + sex + from,
    spells, scale = 1, data.frame = TRUE
  )$data
  cells <- with(cells, data.frame(
    sex, age = as.numeric(paste(cells[[1]])), from, to = state, events = event, exposure = pyears
  ))
  cells[cells$from != state, ]
}))
curves <- do.call(rbind, lapply(sexes, function(group) {
  fit <- survfit(Surv(age_start, age_end, event) ~ 1, spells[spells$sex == group, ],
    id = id, istate = factor(from, states), p0 = c(1, 0, 0), start.time = 70, influence = TRUE
  )
  stopifnot(identical(fit$states, states))
  do.call(rbind, lapply(c(75, 80, 90, 100), function(age) {
    at <- summary(fit, times = age, rmean = age)
    # Each person's influence on the curve, from age 70 on, adds up to theirs on the mean.
    steps <- diff(pmin(c(70, fit$time, age), age))
    steps <- tail(steps, dim(fit$influence.pstate)[2])
    on_years <- apply(fit$influence.pstate[, , 1:2], 3, `%*%`, steps)
    data.frame(
      sex = group, age, state = living, probability = at$pstate[1:2], years = at$table[1:2, "rmean"],
      probability_se = at$std.err[1:2], years_se = unname(sqrt(colSums(on_years^2)))
    )
  }))
}))
split <- survSplit(Surv(age_start, age_end, event != "censored") ~ ., spells,
  cut = c(80, 90), episode = "band", event = "ends"
)
poisson_fit <- function(formula, origin, target) {
  rows <- transform(split[split$from == origin, ], y = ends & to %in% target, band = factor(band))
  glm(update(formula, ~ . + offset(log(age_end - age_start))), poisson, rows,
    control = glm.control(epsilon = 1e-14)
  )
}
moves <- data.frame(from = rep(living, each = 2), to = c("disabled", "dead", "healthy", "dead"))
banded <- Map(poisson_fit, c(y ~ band + sex), moves$from, moves$to)
unbanded <- Map(poisson_fit, c(y ~ sex), moves$from, moves$to)
poisson_figures <- list(
  coefficients = cbind(moves[rep(1:4, each = 4), ], do.call(rbind, lapply(banded, estimates))),
  deviance_of_bands = sum(sapply(unbanded, deviance) - sapply(banded, deviance))
)
survival_figures <- list(
  conventions = paste(
    "spells.csv. `pyears` has five-year intervals that are closed on the right, and 90+.",
    "`survfit` is Aalen-Johansen for people healthy at 70: the probability of each state at",
    "`age`, and the restricted mean years in it from 70 to `age`. Their errors are the",
    "infinitesimal jackknife's: std.err, and the integral of influence.pstate. `glm` is a Poisson",
    "regression for each move, on spells that survSplit has cut at 80 and 90."
  ),
  pyears = counts, survfit = curves, glm = poisson_figures
)

# survey ------------------------------------------------------------------------------------------

nhanes <- example("nhanes.csv")
design <- function(data) {
  svydesign(~psu, strata = ~stratum, weights = ~weight, nest = TRUE, data = data)
}
prevalence <- function(design) {
  found <- svyby(~high_chol, ~ age_group + sex, design, svymean, na.rm = TRUE)
  data.frame(found[c("sex", "age_group")], prevalence = unname(coef(found)), se = SE(found))
}
tight <- glm.control(epsilon = 1e-14, maxit = 100)
regression <- function(link, design) {
  estimates(svyglm(high_chol ~ sex + race, design, family = quasibinomial(link), control = tight))
}
jackknife <- function(data) {
  about_estimate <- as.svrepdesign(design(data), "JKn", mse = TRUE)
  about_mean <- as.svrepdesign(design(data), "JKn", mse = FALSE)
  list(
    multipliers = sort(about_estimate$scale * about_estimate$rscales),
    prevalence = cbind(prevalence(about_estimate), se_about_mean = prevalence(about_mean)$se)
  )
}
nmes <- svydesign(~id, strata = ~region, weights = ~1, data = example("nmes1988.csv"))

survey_figures <- list(
  conventions = paste(
    "nhanes.csv with its strata, weights and PSUs, drawn with replacement. The outcome is high",
    "cholesterol; people without it measured stay in the design. `nmes_probit` is for adl =",
    "limited in nmes1988.csv, with equal weights, regions as strata, and age plus a half."
  ),
  prevalence = prevalence(design(nhanes)),
  probit = regression("probit", design(nhanes)),
  logit = regression("logit", design(nhanes)),
  race_chi2 = c(regTermTest(
    svyglm(high_chol ~ sex + race, design(nhanes), family = quasibinomial("probit"), control = tight),
    ~race, df = Inf
  )$chisq),
  nmes_probit = estimates(svyglm(
    I(adl == "limited") ~ I(age + 0.5) + gender + afam + school + income, nmes,
    family = quasibinomial("probit"), control = tight
  )),
  jackknife = list(
    conventions = paste(
      "JKn, with one replicate for each PSU. In a stratum of m PSUs, that PSU's weights become 0",
      "and the others' are multiplied by m / (m - 1); other strata keep theirs. The variance is",
      "the sum over replicates of (m - 1) / m, the multiplier, times the squared difference from",
      "the full sample's estimate (`se`) or from the replicates' mean (`se_about_mean`).",
      "Stratum 86 has three PSUs, so the multipliers of `published` differ. `paired` first joins",
      "its PSU 3 to PSU 2, which leaves 30 replicates and the one multiplier 0.5."
    ),
    published = jackknife(nhanes),
    paired = jackknife(transform(nhanes, psu = pmin(psu, 2)))
  )
)

# One row of a table to a line keeps the file short, and its changes easy to read.
versions <- sapply(peers, packageDescription, fields = "Version", simplify = FALSE)
json <- jsonlite::toJSON(list(
  versions = c(R = as.character(getRversion()), versions), md5 = checksums,
  msm = msm_figures, nnet = nnet_figures, survival = survival_figures, survey = survey_figures
), auto_unbox = TRUE, digits = I(13), rownames = FALSE, pretty = TRUE)
rows <- gregexpr("(?<=  )\\{[^{}]*\\}", json, perl = TRUE)
regmatches(json, rows) <- lapply(regmatches(json, rows), gsub, pattern = "\n *", replacement = " ")
writeLines(json, arguments[2])
