"""`--extend`: a law of mortality at the oldest ages, by the Human Mortality Database's rule."""

from dataclasses import dataclass

import numpy as np

from mslt import options
from mslt.arrays import AGE_TOLERANCE, Bools, Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.small_areas.counts import Counts
from mslt.inputs.small_areas.request import SmallAreas, column_of, families
from mslt.io.sheet import Sheet
from mslt.phrases import count, listing, number
from mslt.stats.old_age import ORIGIN, SLOPE_SPREAD, TOP_AGE, USUAL_SLOPE, Law, fit_law

LATEST_AGE, FEW_DEATHS = 95.0, 100
YOUNGEST_LAST_AGE, SHORTEST_FIT = 65.0, 10.0


@dataclass(frozen=True)
class Extension:
    """Values (G, C, B) on B intervals that begin with the A observed ones.

    Attributes
    ----------
    source : (G, C, B)
        The observed interval whose value each has, unless it `is_law`.
    influence : (G, C, A, 2)
        How the law's parameters move with a relative change in each observed rate.
    slopes : (G, C, 2, B)
        How the log rates move with them.
    """

    ages: Floats
    widths: Floats
    values: Floats
    source: Ints
    is_law: Bools
    influence: Floats
    slopes: Floats

    def changes(self, group: int, relative: Floats) -> Floats:
        """Carry small relative changes (K, C, A) in the observed rates over to (K, C, B)."""
        kept = np.take_along_axis(relative, self.source[group, None], axis=-1)
        moved = relative.swapaxes(0, 1) @ self.influence[group] @ self.slopes[group]
        return np.where(self.is_law[group], moved.swapaxes(0, 1), kept)

    def factors(self, group: int, factors: Floats) -> Floats:
        """Do so for draws over their estimates, which stay positive."""
        changes = self.changes(group, factors - 1)
        return np.where(self.is_law[group], np.exp(changes.clip(-5.0, 5.0)), 1 + changes)


def extend(counts: Counts, values: Floats, asked: SmallAreas, sheet: Sheet) -> Extension:
    """Fit the law to each series of deaths. `values` are the observed or the smoothed rates."""
    law, old, series = Law(asked.extend == "kannisto"), counts.ages, counts.series
    dying = series.is_death & series.covered[:, -1]
    if old[-1] < YOUNGEST_LAST_AGE or not dying.any():
        raise MsltError(
            f"--extend needs counts of deaths up to age {number(YOUNGEST_LAST_AGE)} at least, and "
            f"{sheet.name} has none. Add them, or leave it out."
        )
    ages, widths = _longer(old, counts.widths)
    first = _replaced_from(counts, asked)
    used = old >= min(ORIGIN, old[-1] - SHORTEST_FIT, first.min()) - AGE_TOLERANCE
    exposure = counts.exposure / counts.dispersion * used
    if asked.smooths:
        # A smooth rate counts a little even where nobody is at risk.
        exposure = np.where(exposure > 0, exposure, 0.01 * used)
    deaths = np.nan_to_num(values) * exposure
    fitted = dying & (deaths.sum(axis=-1) > 0)
    own = (v[fitted][:, used] for v in (deaths, exposure))
    fit = fit_law(law, old[used], counts.widths[used], *own, is_known=bool(asked.borrow))

    known = (~np.isnan(values) * np.arange(len(old))).max(axis=-1, keepdims=True)
    source = np.minimum(np.arange(len(ages)), known)
    is_late = ages >= first[:, None, None] - AGE_TOLERANCE
    is_law = fitted[..., None] & (is_late | (np.arange(len(ages)) > known))
    longer = np.take_along_axis(values, source, axis=-1)
    rates = np.exp(law.log_rates(fit.parameters, ages, widths))
    longer[fitted] = np.where(is_law[fitted], rates, longer[fitted])
    influence, slopes = np.zeros((*values.shape, 2)), np.zeros((*fitted.shape, 2, len(ages)))
    influence[fitted[..., None] & used] = (fit.influence * deaths[fitted][:, used, None]).reshape(
        -1, 2
    )
    slopes[fitted] = law.slopes(fit.parameters, ages, widths)

    others = " Other transitions keep their last rates." * (not series.is_death.all())
    sheet.note(
        "extension",
        f"{str(asked.extend).title()}'s law was fitted to the deaths from age "
        f"{number(old[used][0])}, and gives mortality from {listing(np.unique(first))} to "
        f"{number(ages[-1])}+ (--extend).{others}",
    )
    if guided := int(fit.is_guided.sum()):
        sheet.note(
            "extension",
            f"In {count(guided, 'schedule')} the deaths are too few to show a rise with age, so "
            f"the law's slope has a normal prior of {USUAL_SLOPE} ± {SLOPE_SPREAD} a year.",
        )
    if unfitted := int((dying & ~fitted & (exposure.sum(axis=-1) > 0)).sum()):
        sheet.warn(
            "not-extended",
            f"In {count(unfitted, 'schedule')} nobody dies from age {number(old[used][0])}, so the "
            "law cannot be fitted and mortality stays 0. Add --smooth or --borrow.",
        )
    return Extension(ages, widths, longer, source, is_law, influence, slopes)


def _longer(ages: Floats, widths: Floats) -> tuple[Floats, Floats]:
    step = widths[np.isfinite(widths)][-1] if np.isfinite(widths).any() else 1.0
    more = max(np.ceil((TOP_AGE - ages[-1]) / step - AGE_TOLERANCE), np.isfinite(widths[-1]))
    ages = np.append(ages, (ages[-1] + step * np.arange(1, more + 1)).round(9))
    return ages, np.diff(ages, append=np.inf)


def _replaced_from(counts: Counts, asked: SmallAreas) -> Floats:
    """Return each group's first age with the law's rates. An open interval always has them."""
    ages = counts.ages
    end = ages[-1] + np.nan_to_num(counts.widths[-1], posinf=0.0)
    if asked.extend_from is not None:
        age = options.finite("--extend-from", asked.extend_from)
        if not np.isclose(np.append(ages, end), age).any():
            raise MsltError(
                f"--extend-from {number(age)}: no interval starts there. Choose one that does, "
                f"such as {listing(ages[-3:])}."
            )
        return np.full(len(counts.groups), age)
    deaths = (counts.events / counts.dispersion)[:, counts.series.is_death].sum(axis=1)
    thin = ((deaths <= FEW_DEATHS * counts.widths) & (ages >= ORIGIN)) | (ages >= LATEST_AGE)
    own = np.where(thin, ages, end).min(axis=1)
    sex = column_of(counts.groups, "sex") or column_of(counts.groups, "gender")
    family, first = families(counts.groups, sex), np.full(len(own), np.inf)
    np.minimum.at(first, family, own)
    return first[family]
