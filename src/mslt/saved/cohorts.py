"""Each kind of cohort as named arrays and settings. The names are part of the file format.

Axes are written as letters: A steps of age, S living states, K absorbing states, T all states,
D durations, M kinds of people in a mixture, V moves in a list.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from mslt.arrays import Floats
from mslt.core.birth_death import BirthDeathCohort
from mslt.core.cohorts import Cohort, MarkovCohort, StationaryCohort
from mslt.core.durations import DurationCohort, DurationSchedule
from mslt.core.mixtures import MixtureCohort
from mslt.core.schedules import CLOSES, METHODS, ProbabilitySchedule, RateSchedule
from mslt.saved.archive import require

Arrays = dict[str, Any]
KindSettings = Mapping[str, Any]


@dataclass(frozen=True)
class Flat:
    """A cohort as it is stored: `arrays` lead with (groups, draws); `settings` hold for all."""

    kind: str
    settings: KindSettings
    arrays: Arrays


@dataclass(frozen=True)
class Kind:
    """How to rebuild a cohort, and the axes of its arrays. A small letter may have length 1."""

    build: Callable[[KindSettings, Arrays], Cohort]
    required: Mapping[str, str]
    optional: Mapping[str, str] = field(default_factory=dict)

    @property
    def axes(self) -> dict[str, str]:
        return {**self.required, **self.optional}


def flatten(cohort: Cohort) -> Flat:
    """Return a cohort's stored form."""
    kind, settings, arrays = _FLATTENERS[type(cohort)](cohort)
    axes = KINDS[kind].axes
    shaped = {
        name: np.reshape(values, (1,) * (2 + len(axes[name]) - np.ndim(values)) + np.shape(values))
        for name, values in arrays.items()
        if values is not None
    }
    return Flat(kind, settings, shaped)


def check_shapes(
    kind: str,
    settings: KindSettings,
    shapes: Mapping[str, tuple[int, ...]],
    sizes: Mapping[str, int],
) -> None:
    """Refuse arrays that do not fit the table's ages and states, or each other."""
    known, axes = dict(sizes), KINDS[kind].axes
    require(KINDS[kind].required.keys() <= shapes.keys() <= axes.keys(), "its arrays are not valid")
    for name, shape in shapes.items():
        require(len(shape) == len(axes[name]), f"{name} has the wrong number of axes")
        for letter, length in zip(axes[name], shape, strict=True):
            if not (letter.islower() and length == 1):
                require(known.setdefault(letter.upper(), length) == length, f"{name} is misshapen")
    for name, letters in _SETTING_AXES.items():
        if settings.get(name) is not None:
            shape = tuple(known[letter] for letter in letters)
            require(np.shape(settings[name]) == shape, f"{name} is misshapen")
    require((np.array(settings.get("widths", settings.get("width"))) > 0).all(), "a width is 0")


def _widths(settings: KindSettings) -> Floats:
    return np.array(settings["widths"], dtype=float)


def _one_of(settings: KindSettings, name: str, choices: tuple[Any, ...]) -> Any:
    require(settings[name] in choices, f"its {name} is not valid")
    return settings[name]


def _flat_markov(cohort: MarkovCohort) -> tuple[str, KindSettings, Arrays]:
    schedule = cohort.schedule
    settings = {"widths": schedule.widths.tolist(), "close": schedule.close}
    if isinstance(schedule, RateSchedule):
        arrays = {"rates": schedule.flows, "ax": schedule.ax, "radix": cohort.radix}
        return "rates", settings | {"method": schedule.method}, arrays
    arrays = {"probabilities": schedule.flows, "timing": schedule.timing, "radix": cohort.radix}
    return "probabilities", settings, arrays | {"dated": schedule.dated}


def _rates(settings: KindSettings, arrays: Arrays) -> Cohort:
    close, method = _one_of(settings, "close", CLOSES), _one_of(settings, "method", METHODS)
    schedule = RateSchedule(arrays["rates"], _widths(settings), close, method, arrays.get("ax"))
    return MarkovCohort(schedule, arrays.get("radix"))


def _probabilities(settings: KindSettings, arrays: Arrays) -> Cohort:
    close = _one_of(settings, "close", CLOSES)
    flows, timing = arrays["probabilities"], arrays["timing"]
    schedule = ProbabilitySchedule(flows, _widths(settings), close, timing, _dated(arrays))
    return MarkovCohort(schedule, arrays.get("radix"))


def _dated(arrays: Arrays) -> Any:
    return arrays["dated"] != 0 if "dated" in arrays else None


def _flat_stationary(cohort: StationaryCohort) -> tuple[str, KindSettings, Arrays]:
    arrays = {"survivors": cohort.survivors, "person_years": cohort.person_years}
    return "stationary", {"widths": cohort.widths.tolist()}, arrays | {"ends": cohort.ends}


def _stationary(settings: KindSettings, arrays: Arrays) -> Cohort:
    return StationaryCohort(
        arrays["survivors"], arrays["person_years"], _widths(settings), arrays.get("ends")
    )


def _flat_durations(cohort: DurationCohort) -> tuple[str, KindSettings, Arrays]:
    schedule = cohort.schedule
    masks = {"timed": schedule.timed, "keep": schedule.keep, "restart": schedule.restart}
    settings: dict[str, Any]
    settings = {"width": schedule.width, "close": schedule.close, "method": schedule.method}
    settings |= {name: None if mask is None else mask.tolist() for name, mask in masks.items()}
    arrays = {
        "moves": schedule.flows,
        "timing": schedule.timing,
        "dated": schedule.dated,
        "top": schedule.top,
        "way_out": schedule.way_out,
        "radix": cohort.radix,
    }
    return "durations", settings, arrays


def _durations(settings: KindSettings, arrays: Arrays) -> Cohort:
    def mask(name: str) -> Any:
        return None if settings[name] is None else np.array(settings[name], dtype=bool)

    schedule = DurationSchedule(
        flows=arrays["moves"],
        width=float(settings["width"]),
        close=_one_of(settings, "close", CLOSES),
        method=_one_of(settings, "method", ("exponential", "linear", "probabilities")),
        timed=mask("timed"),
        keep=mask("keep"),
        restart=mask("restart"),
        timing=arrays.get("timing"),
        dated=_dated(arrays),
        top=arrays.get("top"),
        way_out=arrays.get("way_out"),
    )
    return DurationCohort(schedule, arrays.get("radix"))


def _flat_birth_death(cohort: BirthDeathCohort) -> tuple[str, KindSettings, Arrays]:
    settings = {
        "widths": cohort.widths.tolist(),
        "close": cohort.close,
        "origin": cohort.origin.tolist(),
        "destination": cohort.destination.tolist(),
    }
    arrays = {
        "rates": cohort.rates[..., 0, :],
        "radix": cohort.radix[..., 0, :],
        "exposure": cohort.exposure,
        "way_out": None if cohort.way_out is None else cohort.way_out[..., 0, :],
    }
    return "birth-death", settings, arrays


def _birth_death(settings: KindSettings, arrays: Arrays) -> Cohort:
    origin, destination = (np.array(settings[end], np.int64) for end in ("origin", "destination"))
    living = np.arange(arrays["radix"].shape[-1])
    require(np.isin(origin, living).all() and (destination >= 0).all(), "a move is not valid")
    return BirthDeathCohort(
        rates=arrays["rates"][..., None, :],
        origin=origin,
        destination=destination,
        widths=_widths(settings),
        close=_one_of(settings, "close", CLOSES),
        radix=arrays["radix"][..., None, :],
        exposure=arrays.get("exposure"),
        way_out=arrays["way_out"][..., None, :] if "way_out" in arrays else None,
    )


def _flat_mixture(cohort: MixtureCohort) -> tuple[str, KindSettings, Arrays]:
    kind, settings, arrays = _FLATTENERS[type(cohort.members)](cohort.members)
    return f"mixed-{kind}", settings, arrays | {"shares": cohort.shares}


def _mixture(members: str, settings: KindSettings, arrays: Arrays) -> Cohort:
    return MixtureCohort(KINDS[members].build(settings, arrays), arrays["shares"])


def _mixed(members: str) -> Kind:
    def with_members(axes: Mapping[str, str]) -> dict[str, str]:
        return {name: "m" + letters for name, letters in axes.items()}

    required = with_members(KINDS[members].required) | {"shares": "M"}
    return Kind(partial(_mixture, members), required, with_members(KINDS[members].optional))


_SETTING_AXES = {"widths": "A", "timed": "S", "keep": "SS", "restart": "S"}
_SETTING_AXES |= {"origin": "V", "destination": "V"}

KINDS = {
    "rates": Kind(_rates, {"rates": "AST"}, {"ax": "As", "radix": "S"}),
    "probabilities": Kind(
        _probabilities, {"probabilities": "AST", "timing": "ast"}, {"radix": "S", "dated": "ast"}
    ),
    "stationary": Kind(_stationary, {"survivors": "AS", "person_years": "AS"}, {"ends": "AS"}),
    "birth-death": Kind(
        _birth_death, {"rates": "AV", "radix": "S"}, {"exposure": "AS", "way_out": "s"}
    ),
    "durations": Kind(
        _durations,
        {"moves": "ADST"},
        {"timing": "adst", "dated": "adst", "top": "AS", "way_out": "ds", "radix": "DS"},
    ),
}
KINDS |= {f"mixed-{kind}": _mixed(kind) for kind in ("rates", "probabilities", "durations")}

# By exact class: a subclass saved as its parent would load as a different table.
_FLATTENERS: dict[type, Callable[[Any], tuple[str, KindSettings, Arrays]]] = {
    MarkovCohort: _flat_markov,
    StationaryCohort: _flat_stationary,
    BirthDeathCohort: _flat_birth_death,
    DurationCohort: _flat_durations,
    MixtureCohort: _flat_mixture,
}
