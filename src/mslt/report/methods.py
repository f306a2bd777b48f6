"""A methods paragraph for each kind of table, with its references."""

from mslt.report import wording
from mslt.report.subject import Subject
from mslt.results.scenarios import scenario_notes

# The words by which a paragraph cites a source: the source.
REFERENCES = {
    "Aalen and Johansen 1978": "Aalen, O. O. and Johansen, S. (1978). An empirical transition "
    "matrix for non-homogeneous Markov chains based on censored observations. Scandinavian "
    "Journal of Statistics 5(3), 141–150.",
    "Calhoun 1988": "Calhoun, C. A. (1988). DDMSLT: a computer program for estimating the "
    "duration-dependent multistate life table model. IIASA Working Paper WP-88-124.",
    "Islam": "Islam, M. A. A birth-death process approach to constructing multistate life tables.",
    "Jackson 2011": "Jackson, C. H. (2011). Multi-state models for panel data: the msm package "
    "for R. Journal of Statistical Software 38(8), 1–29. doi:10.18637/jss.v038.i08",
    "Lièvre, Brouard and Heathcote 2003": "Lièvre, A., Brouard, N. and Heathcote, C. (2003). The "
    "estimation of health expectancies from cross-longitudinal surveys. Mathematical Population "
    "Studies 10(4), 211–248.",
    "Lynch and Brown 2006": "Lynch, S. M. and Brown, J. S. (2006). Generating multistate life "
    "table distributions for highly-refined subpopulations from cross-sectional data: a Bayesian "
    "alternative to Sullivan's method. Manuscript of 23 April 2006.",
    "Rogers and Ledent 1975": "Rogers, A. and Ledent, J. (1975). Increment-decrement life tables: "
    "a comment. IIASA Working Paper WP-75-127.",
    "Schneider, Myrskylä and van Raalte 2021": "Schneider, D. C., Myrskylä, M. and van Raalte, A. "
    "(2021). Flexible transition timing in discrete-time multistate life tables using Markov "
    "chains with rewards. MPIDR Working Paper WP 2021-002. doi:10.4054/MPIDR-WP-2021-002",
    "Schoen 1975": "Schoen, R. (1975). Constructing increment-decrement life tables. Demography "
    "12(2), 313–324.",
    "Sullivan 1971": "Sullivan, D. F. (1971). A single index of mortality and morbidity. HSMHA "
    "Health Reports 86, 347–354.",
}

_MARKOV = "Moves are taken to depend on age and the current state, not on earlier history."
_REWARDS = (
    "Years in each state were counted as the rewards of a Markov chain, so that each move splits "
    "its interval between origin and destination (Schneider, Myrskylä and van Raalte 2021)."
)
_FROM_RATES = "a multistate life table (Schoen 1975; Rogers and Ledent 1975)"
_DURATIONS = (
    "Moves depend on age and on the time already spent in the current state. The table follows "
    "a cohort through both, in the duration-dependent multistate model (Calhoun 1988)."
)
# By a table's traits, of which the last that is listed here counts.
METHODS = {
    "rates": f"Rates of moving between states by age were turned into {_FROM_RATES}. {_MARKOV}",
    "probabilities": f"Transition probabilities were supplied for each age. {_REWARDS} {_MARKOV}",
    "durations": _DURATIONS,
    "birth-death": "Each state was followed as a birth-death process of its own, with one rate of "
    "entry and one of exit at each age (Islam). This gives the population's survivors and "
    "person-years, and no results by starting state.",
    "sullivan": "The person-years of an ordinary life table were divided among the states by their "
    "prevalence at each age (Sullivan 1971). The result describes the current population, not "
    "anyone's chances of moving between states.",
    "cross-section": "The chance of being unhealthy was fitted to the survey by a Bayesian probit "
    "model and joined with outside mortality. For each posterior draw, transition probabilities "
    "that agree with both were drawn and made into a life table (Lynch and Brown 2006), which "
    "extends Sullivan's method (Sullivan 1971). Results for the whole population are fixed by the "
    "data; results by starting state rest on the prior for the transitions.",
    "panel": "Transition probabilities were estimated from the states of the same people at "
    f"successive waves, as observed shares or by multinomial logit models. {_REWARDS}",
    "hazards": "Log-linear rates of a Markov model in continuous time were fitted to the states "
    f"seen at irregular visits (Jackson 2011), and turned into a life table. {_MARKOV}",
    "spells": "Events and person-years were counted by age from dated histories, allowing for late "
    f"entry and censoring, and their rates were turned into {_FROM_RATES}.",
    "dated-regression": "Log-linear transition rates were fitted by maximum likelihood to the "
    "exact times of transitions, allowing for late entry and censoring, and turned into a life "
    "table.",
    "aalen-johansen": "State probabilities were estimated from dated histories without a model, "
    "allowing for late entry and censoring (Aalen and Johansen 1978). Years in each state are the "
    "areas under those curves.",
    "embedded": "A Markov chain in short steps, with multinomial logit probabilities, was fitted "
    "across the gaps between visits (Lièvre, Brouard and Heathcote 2003) and turned into a life "
    f"table. {_MARKOV}",
}
# Traits that add a sentence.
ADDITIONS = {
    "exponential": "Rates are constant within each age interval.",
    "linear": "Survivors change linearly within each age interval.",
    "smooth": "Schedules were smoothed over age by penalised splines.",
    "borrow": "Each area's schedules were a penalised spline common to all areas, plus deviations "
    "of its own that were shrunk by empirical Bayes. This pulls extreme areas in.",
    "extend": "Mortality at the oldest ages came from a fitted law, carried on to age 110.",
    "single-move": "Nobody moves twice in one age interval.",
    "census": "The probabilities are shares of the survivors counted in a census, averaged over "
    "the two cohorts that pass each age interval, with outside mortality added.",
    "cohorts": "The tables of successive years were then read along birth cohorts, each of which "
    "has at every age the mean of the years in which it passes that age.",
    "hidden-states": "Recorded states could be wrong or incomplete, so the likelihood was that of "
    "a hidden Markov model, and results are for true states.",
}


def paragraph(subject: Subject, version: str) -> tuple[str, list[str]]:
    """Return the paragraph and the references that it cites."""
    data = subject.data
    paragraphs = [METHODS[trait] for trait in data.traits if trait in METHODS]
    parts = paragraphs[-1:] or [f"The table's method is: {data.method}."]
    parts += [ADDITIONS[trait] for trait in data.traits if trait in ADDITIONS]
    if "calibration" in data.details:
        parts.append("Death rates were then scaled by age to match an outside life table.")
    parts += [f"Some rates were then changed. {note}" for note in scenario_notes(subject.data)]
    intervals = {
        "delta": "come from standard errors by the delta method",
        "analytic": "come from standard errors by the delta method, and for a value with a bounded "
        "range are those of its logarithm or logit",
        "percentile": f"are percentiles of {data.draws:,} draws of the whole table",
        "posterior": f"are percentiles of {data.draws:,} posterior draws, whose mean is reported",
    }
    if data.draws:
        parts.append(f"The {wording.interval(subject)}s {intervals[data.interval]}.")
    else:
        parts.append("No sampling error is shown.")
    parts.append(f"The notes list every further assumption. The program was mslt {version}.")
    text = " ".join(parts)
    return text, [source for cited, source in REFERENCES.items() if cited in text]
