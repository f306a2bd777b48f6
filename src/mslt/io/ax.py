"""`--ax`: the unit of a column of ax, and the usual rules that give ax from death rates."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats
from mslt.errors import MsltError
from mslt.io.roles import SEXES
from mslt.io.sheet import Sheet
from mslt.phrases import fold, listing

UNITS = ("years", "fraction")
RULES = {
    "hmd": "Andreev and Kingkade's a0, half of each later year, and in wider groups Coale and "
    "Demeny's rule at 1-4 and then the slope of mortality",
    "un": "Coale and Demeny's rules at 0 and 1-4, half the interval to 15, and then Greville's",
    "coale-demeny": "their rules at 0 and 1-4, and then half the interval",
    "keyfitz": "0.07 + 1.7 m at 0, 1.5 at 1-4, and then half the interval",
    "constant": "a constant death rate within each interval",
    "half": "half the interval",
}
_BY_SEX = ("hmd", "un", "coale-demeny")
SEX_CODES = SEXES | {"f": "female", "m": "male"}
_FINISHED = "(finished)"
# From this width on, years and fractions are told apart by their size.
WIDE = 2.0
# The United Nations keep ax at this share of an interval or more from this age.
LEAST_SHARE, FLOOR_AGE = 0.97 / 5, 45


class Asked(NamedTuple):
    unit: str | None = None
    rule: str | None = None
    sex: str | None = None


def asked(sheet: Sheet) -> Asked:
    """Read the sheet's `--ax`."""
    text = sheet.settings.ax
    if text is None or is_finished(sheet):
        return Asked()
    name, _, sex = (part.strip() for part in fold(text).partition(":"))
    if name in UNITS and not sex:
        return Asked(unit=name)
    if name in RULES and (not sex or (name in _BY_SEX and sex in SEX_CODES)):
        return Asked(rule=name, sex=SEX_CODES.get(sex))
    raise MsltError(
        f"{sheet.flag('ax')} cannot be {text!r}. Choose a unit ({listing(UNITS)}) or a rule "
        f"({listing(RULES)}). {listing(_BY_SEX)} take a sex too, as in un:female."
    )


def finished(sheet: Sheet) -> Sheet:
    """Mark the moves made from a finished life table, whose ax and scale have been checked."""
    return replace(sheet, settings=replace(sheet.settings, ax=_FINISHED))


def is_finished(sheet: Sheet) -> bool:
    return sheet.settings.ax == _FINISHED


def in_years(sheet: Sheet, ax: Floats, ages: Floats, widths: Floats, rates: Floats) -> Floats:
    """Return a column of ax in years. Arrays broadcast; `widths` are inf where open.

    `rates` are those of leaving. A fraction of an open interval means nothing, and becomes NaN.
    """
    (unit, rule, _), flag = asked(sheet), sheet.flag("ax")
    is_by_rule = rule is not None and any(note.code == "ax-as-asked" for note in sheet.notes)
    if is_finished(sheet) or is_by_rule or np.isnan(ax).all():
        return ax
    if unit is not None:
        words = "years" if unit == "years" else "a fraction of its interval"
        sheet.note("ax-as-asked", f"ax in {sheet.name} was read as {words} ({flag} {unit}).")
    elif _look_like_fractions(*np.broadcast_arrays(ax, ages, widths, rates)):
        unit = "fraction"
        sheet.warn(
            "ax-fraction",
            f"ax in {sheet.name} is under 1 in every wide age group, so it was read as a fraction "
            f"of the interval. Confirm that with {flag} fraction, or say {flag} years.",
        )
    return ax * np.where(np.isinf(widths), np.nan, widths) if unit == "fraction" else ax


def too_long(sheet: Sheet) -> str:
    """Say how to mend an ax that is longer than its interval."""
    flag = sheet.flag("ax")
    if asked(sheet).unit == "fraction":
        return f"A fraction is at most 1; for years, say {flag} years."
    return f"Give years within it, or say {flag} fraction if it is a share of the interval."


def _look_like_fractions(ax: Floats, ages: Floats, widths: Floats, rates: Floats) -> bool:
    # Infants, and those who leave fast, do live under a year of a wide interval.
    telling = (ax > 0) & (ages > 0) & (widths >= WIDE) & np.isfinite(widths) & ~(ax * rates > 0.5)
    ax, widths = ax[telling], widths[telling]
    # Half of 2 years is near 1 too, so ax must be nearer 0.5 than half the width.
    return bool(len(ax) and ax.max() < 1 and np.median(ax**2 / widths) < 0.25)


def by_rule(sheet: Sheet, rows: pd.DataFrame, mx: pd.Series, qx: pd.Series) -> pd.Series:
    """Return ax under the rule that was asked for, from `qx` where it is given, and else `mx`.

    `rows` are those of `life_rows`. The open interval gets NaN.
    """
    _, rule, sex = asked(sheet)
    assert rule is not None
    female = _share_female(sheet, sex)[rows.index] if rule in _BY_SEX else np.zeros(len(rows))
    n = rows["step"].to_numpy()
    ax = pd.Series(n / 2, rows.index)
    # A rule is stated for rates, and the rate behind a probability depends on ax.
    for _ in range(30 if qx.notna().any() else 1):
        rates = (qx / (n - (n - ax) * qx)).where(qx < 1).mask(rows["is_open"]).fillna(mx)
        ax[:] = _rule(rule, rows, rates, female)
    replaced = [sheet.find(role) for role in ("ax", "L") if sheet.has(role)]
    instead = f", in place of the file's {listing(replaced)}" if replaced else ""
    sheet.note(
        "ax-as-asked",
        f"ax in {sheet.name} follows {sheet.flag('ax')} {rule}{instead}: {RULES[rule]}.",
    )
    if sex is None and (female[rows["age"] == 0] == 0.5).any():
        sheet.note(
            "ax-both-sexes",
            "Where the sex is not known to be female or male, ax under age 5 is the mean of the "
            f"rules for both. For one, say {sheet.flag('ax')} {rule}:female or {rule}:male.",
        )
    return ax.mask(rows["is_open"])


def _share_female(sheet: Sheet, sex: str | None) -> Floats:
    """Return 1, 0 or 0.5 for each row of the sheet: as asked, or by its column, or its title."""
    shares = {"female": 1.0, "male": 0.0}
    column = next((name for name in ("sex", "gender") if sheet.has(name)), None)
    if column is not None:
        labels = sheet.labels(column)
        own = [SEX_CODES.get(fold(name), sex) for name in labels.names]
        if sex is not None and set(own) != {sex}:
            raise MsltError(
                f"{sheet.flag('ax')} says {sex}, but {sheet.name} has {listing(labels.names)} in "
                f"{column!r}. Leave the sex out of {sheet.flag('ax')}."
            )
        return np.array([shares.get(each or "", 0.5) for each in (*own, sex)])[labels.codes]
    words = {SEXES.get(word.strip(",.;:()")) for word in fold(sheet.title).split()}
    titled = words & shares.keys()
    sex = sex or (titled.pop() if len(titled) == 1 else None)
    return np.full(len(sheet), shares.get(sex or "", 0.5))


def _rule(rule: str, rows: pd.DataFrame, rates: pd.Series, female: Floats) -> Floats:
    age, n, m = rows["age"].to_numpy(), rows["step"].to_numpy(), rates.to_numpy()
    constant, ax = at_constant_rate(m, n), n / 2
    if rule == "constant":
        ax = constant
    elif rule == "un":
        greville = n / 2 - n**2 / 12 * (m - _slope(rows, rates))
        greville = np.maximum(greville, np.where(age >= FLOOR_AGE, LEAST_SHARE * n, 0.0))
        ax = np.where(age >= 15, np.minimum(greville, n), ax)
    elif rule == "hmd":
        # The database adds up single years. This is Greville's rule to first order.
        ax = np.where((n > 1) & (age >= 5), at_constant_rate(m - _slope(rows, rates), n), ax)
    if rule not in ("constant", "half"):
        infant: Bools = (age == 0) & (n == 1)
        m0 = rates.where(infant).groupby(rows["group"]).transform("first").to_numpy()
        first, next_four = _EARLY[rule](m0, female)
        ax = np.where(infant, first, np.where((age == 1) & (n == 4), next_four, ax))
    # Past ax = 1 / m, more than all would die.
    return np.where(np.isnan(ax), n / 2, np.where(ax * m >= 1, constant, ax))


def at_constant_rate(rates: Floats, widths: Floats) -> Floats:
    """Return the mean age at death within intervals whose deaths fall off at these rates."""
    fall = np.clip(rates * widths, -500, 500)
    is_small = ~(np.abs(fall) > 1e-5)
    safe = np.where(is_small, 1.0, fall)
    return widths * np.where(is_small, 0.5 - fall / 12, 1 / safe - 1 / np.expm1(safe))


def _slope(rows: pd.DataFrame, rates: pd.Series) -> Floats:
    """Return the yearly rise of the log rate, between the intervals on either side."""
    closed, group = rates.where((rates > 0) & ~rows["is_open"]), rows["group"]
    logs = pd.Series(np.log(closed), rows.index).groupby(group)
    middles = (rows["age"] + rows["step"] / 2).where(rows["age"] > 0).groupby(group)
    slope = (logs.shift(-1) - logs.shift()) / (middles.shift(-1) - middles.shift())
    return np.asarray(slope.groupby(group).ffill(limit=1).fillna(0.0))


def _coale_demeny(m0: Floats, female: Floats) -> tuple[Floats, Floats]:
    """Return a0 and 4a1 as in Preston, Heuveline and Guillot's table 3.3."""
    high = m0 >= 0.107
    women = np.where(high, [[0.35], [1.361]], [0.053 + 2.8 * m0, 1.522 - 1.518 * m0])
    men = np.where(high, [[0.33], [1.352]], [0.045 + 2.684 * m0, 1.651 - 2.816 * m0])
    first, next_four = female * women + (1 - female) * men
    return first, next_four


def _andreev_kingkade(m0: Floats, female: Floats) -> tuple[Floats, Floats]:
    women = np.select(
        [m0 < 0.01724, m0 < 0.06891], [0.14903 - 2.05527 * m0, 0.04667 + 3.88089 * m0], 0.31411
    )
    men = np.select(
        [m0 < 0.023, m0 < 0.08307], [0.14929 - 1.99545 * m0, 0.02832 + 3.26021 * m0], 0.29915
    )
    return female * women + (1 - female) * men, _coale_demeny(m0, female)[1]


_EARLY: dict[str, Callable[[Floats, Floats], tuple[Floats, Floats]]] = {
    "hmd": _andreev_kingkade,
    "un": _coale_demeny,
    "coale-demeny": _coale_demeny,
    "keyfitz": lambda m0, _: (np.minimum(0.07 + 1.7 * m0, 0.5), np.full(len(m0), 1.5)),
}
