"""The usual names of columns, and which column plays a role."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import lru_cache

from mslt.phrases import fold

_DEATH_RATES = "mx nmx death_rate mortality_rate central_death_rate"
_DEATH_PROBABILITIES = "qx nqx death_probability probability_of_dying"
_AGES = "age_groups age_band age_in_years alter edad âge età idade leeftijd"
_EXPOSURES = "exposures person_years pyears pyrs py pop mid_year_population"
USUAL_NAMES = {
    role: names.split()
    for role, names in {
        "age": f"ages age_group agegrp age_class age_interval age_years age_x exact_age {_AGES}",
        "duration": "dur duration_years",
        "from": "origin orig from_state state_from origin_state",
        "to": "destination dest to_state state_to destination_state",
        "rate": f"rates hazard intensity transition_rate {_DEATH_RATES}",
        "probability": f"probabilities prob p transition_probability {_DEATH_PROBABILITIES}",
        "events": "transitions occurrences moves n_events deaths",
        "exposure": f"population {_EXPOSURES}",
        "time_in_origin": "ax nax",
        "prevalence": "prev",
        "deaths": "n_deaths number_of_deaths",
        "population": f"exposure {_EXPOSURES}",
        "mx": _DEATH_RATES,
        "qx": _DEATH_PROBABILITIES,
        "ax": "nax",
        "l": "lx survivors",
        "L": "Lx nLx",
        "dx": "ndx",
        "Tx": "",
        "ex": "life_expectancy",
        "id": "pid person_id",
        "state": "",
        "age_start": "Tstart start",
        "age_end": "Tstop stop",
        "width": "",
    }.items()
}
LIKE_AN_ID = r"\bid|id\b|idpn|pidp|subj|patient|ptnum|patn[or]|respondent"
LIFE_TABLE = ("mx", "qx", "ax", "l", "dx", "L", "Tx", "ex")
SEXES = {
    word: sex
    for sex, words in {
        "female": "female females women woman",
        "male": "male males men man",
        "total": "total both bothsexes persons all",
    }.items()
    for word in words.split()
}
FOREIGN_SEXES = {
    word: sex
    for sex, words in {
        "female": "weiblich frauen femmes mujeres femmine mulheres vrouwen",
        "male": "männlich männer hommes hombres maschi homens mannen",
        "total": "insgesamt ensemble totale totaal",
    }.items()
    for word in words.split()
}
SEXES |= FOREIGN_SEXES
# The symbols under which `--column` may name a part.
SPELLINGS = {"lx": "l", "Lx": "L", "nLx": "L", "nqx": "qx", "nmx": "mx", "nax": "ax", "ndx": "dx"}
# Names of columns that label rows, even where their cells are numbers.
DIMENSIONS = {"year", "period", "country", "region", "indicator", "measure", "variable"}
# A parity table's rate or probability of a birth of some order: m1x, q5px.
PARITY = re.compile(r"([mq])([1-9]\d?)(p?)x")
_GROUPED_AGES = re.compile(r"(single|five|ten|\d+)years?age(s|groups?)")
_SYMBOL_IN_NAME = re.compile(r"(\S+)(?: [-–]|:) .*|.*\w.*[(\[]\s*(n?\w\(x\)|n?\wx)\s*[)\]]")
_UNCERTAINTY = re.compile(
    r"(?:^|[\W_])(se|sd|stderr|std|var|variance|errors?|ci|lcl|ucl|lower|upper|lwr|upr)(?:$|[\W_])",
    re.IGNORECASE,
)


def letters_of(name: str) -> str:
    return re.sub(r"[\s_.()\[\]-]", "", unicodedata.normalize("NFKC", name))


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """Reduce a name to its letters: q(x), Q_X and qx are one. Only l and L keep their case."""
    letters = letters_of(name)
    if letters in ("L", "Lx") or letters.lower() == "nlx":
        return letters[-2:].capitalize()
    return fold(letters) or name


_KNOWN = {key(name) for role, names in USUAL_NAMES.items() for name in (role, *names)}
MEASURES = (*LIFE_TABLE, "rate", "probability", "events", "deaths", "exposure", "prevalence")
_MEASURES = {key(name) for role in MEASURES for name in (role, *USUAL_NAMES[role])}
_SYMBOLS = {key(name): role for role in LIFE_TABLE for name in (role, *USUAL_NAMES[role])}


def is_known(name: str) -> bool:
    """Say whether a text is likely to be the name of a column."""
    return _meaning(name) in _KNOWN or key(name) in ("year", "sex")


def is_measure(name: str) -> bool:
    """Say whether a text is a usual name for a table's values, as opposed to its labels."""
    return key(name) in _MEASURES


def is_uncertainty(name: str) -> bool:
    """Say whether a name is that of a standard error or a confidence limit."""
    return bool(_UNCERTAINTY.search(name))


@lru_cache(maxsize=4096)
def _meaning(name: str) -> str:
    """Return a name's `key`, or that of the symbol that it explains: "Survivors [l(x)]"."""
    if _GROUPED_AGES.fullmatch(key(name)):
        return "agegroup"
    match = _SYMBOL_IN_NAME.fullmatch(name) if len(name) < 200 else None
    inner = key(match[1] or match[2]) if match else ""
    return inner if len(inner) > 1 and inner in _SYMBOLS and not is_uncertainty(name) else key(name)


def familiarity(names: Sequence[str]) -> int:
    """Count the usual names in a row. One alone may be a label in the data, unless it is age."""
    keys = {key(name) for name in names}
    known = {key(name) for name in names if is_known(name)}
    known |= {"female", "male"} if keys >= {"female", "male"} else set()
    return len(known) if len(known) > 1 or usual_name("age", names, ()) or "age" in keys else 0


def symbol(text: str) -> str | None:
    """Return the life-table column that a text such as "nqx - probability of dying" names."""
    role = _SYMBOLS.get(_meaning(text.strip()))
    if role is None and not is_uncertainty(text):
        role = _SYMBOLS.get(key(re.split(r"[\s:,]", text.strip())[0]))
    return {"l": "lx", "L": "Lx"}.get(role or "", role)


def same_name(name: str, columns: Sequence[str]) -> list[str]:
    """Return the columns that are spelled most like `name`."""
    if name in columns:
        return [name]
    alike = [column for column in columns if key(column) == key(name)]
    alike = [column for column in alike if fold(column) == fold(name)] or alike
    # d(x) is not D(x) in a table that has both.
    return [column for column in alike if letters_of(column) == letters_of(name)] or alike


def usual_name(role: str, columns: Sequence[str], taken: Collection[str]) -> list[str]:
    """Return the columns, other than those `taken`, that have one of a role's usual names."""
    usual = set(map(key, USUAL_NAMES.get(role, ())))
    keys = {column: key(column) for column in columns if column not in taken}
    found = [column for column in keys if keys[column] in usual]
    if len({keys[column] for column in found}) == 1:
        found = [column for column in found if letters_of(column).islower()] or found
    found = found or [
        c for c in keys if _meaning(c) != keys[c] and _meaning(c) in {*usual, key(role)}
    ]
    if found or role != "age":
        return found
    is_table = any(_meaning(c) in _SYMBOLS or PARITY.fullmatch(keys[c]) for c in keys)
    return [column for column in keys if is_table and keys[column] == "x"]
