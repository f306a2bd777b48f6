"""Arguments that may be Python values or the text of a flag, read in one way for both."""

import math
import os
import re
import secrets
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, Literal

from mslt import limits
from mslt.errors import MsltError
from mslt.phrases import fold

Names = str | float | Iterable[Any] | None
Assignments = str | Mapping[Any, Any] | Iterable[str] | None
# A frame, too, is iterable.
Radix = Assignments | os.PathLike[str]
AgeRange = str | Sequence[float] | None

# The names of a group column that `--cohort` reads as calendar time.
CALENDAR = ("year", "period")

Close = Literal["open", "die", "stop"]
Method = Literal["exponential", "linear", "single-move"]
PersonYears = Literal["exponential", "linear"]
SpellMethod = Literal["exponential", "aalen-johansen"]
Blank = Literal["missing", "zero"]
DataKind = Literal["period", "cohort"]
OldAgeLaw = Literal["kannisto", "gompertz"]
Sparse = Literal["nearest", "nearest-duration", "nearest-age", "zero"]
FirstSpell = Literal["drop", "unknown", "zero", "new", "longest"]
IntervalKind = Literal["normal", "bootstrap", "bayes", "delta"]
Delta = Literal["delta"]
LonelyCluster = Literal["adjust", "average", "certainty", "remove", "fail"]
MortalityVariance = Literal["closed", "all", "none"]
MortalityModel = Literal["observed", "fitted", "sampled"]
Unmatched = Literal["error", "drop"]
Sampler = Literal["metropolis", "gibbs"]
Deaths = Literal["dated", "interval"]
AgeWithinGap = Literal["advancing", "frozen"]
DateOrder = Literal["dmy", "mdy"]
LastRatio = Literal["rogers", "pooled"]
PremiumPaid = Literal["continuous", "advance", "arrears"]
ContrastKind = Literal["difference", "ratio"]
LivesForm = Literal["panel", "spells"]
SavedPart = Literal["table", "model"]
Format = Literal["table", "csv", "json", "wide", "markdown", "latex"]
Plot = Literal[
    "survivors",
    "expectancy",
    "groups",
    "trend",
    "ranking",
    "forest",
    "observed-expected",
    "smoothed",
    "transitions",
    "diagram",
    "pyramid",
    "durations",
    "decomposition",
    "trace",
    "histogram",
]


def names(value: Names) -> list[str]:
    """Read "a,b" or ["a", "b"]."""
    if value is None:
        return []
    parts: Any = value.split(",") if isinstance(value, str) else value
    parts = parts if isinstance(parts, Iterable) else [parts]
    return [str(part).strip() for part in parts if str(part).strip()]


def assignments(flag: str, value: Assignments) -> dict[Any, Any]:
    """Read "a=1,b=2", a list of such texts, or a mapping.

    A comma that no `name=` follows belongs to the value before it.
    """
    if value is None:
        return {}
    if isinstance(value, Mapping) or hasattr(value, "items"):
        return dict(value.items())
    found: dict[str, str] = {}
    for text in [value] if isinstance(value, str) else value:
        name = ""
        for part in text.split(","):
            if "=" not in part and name:
                found[name] += "," + part.rstrip()
                continue
            name, sign, given = (piece.strip() for piece in part.partition("="))
            if not (name and sign):
                raise MsltError(f"{flag} {text!r} is not understood. Write NAME=VALUE,NAME=VALUE.")
            if name in found:
                raise MsltError(f"{flag} gives {name!r} twice. Give it once.")
            found[name] = given
    return found


def is_number(value: Any) -> bool:
    """Say whether a value is one number, where a file might have been given instead."""
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return not hasattr(value, "columns")


def finite(flag: str, value: Any) -> float:
    """Read one finite number."""
    try:
        result = float(value)
    except (TypeError, ValueError):
        result = math.nan
    if not math.isfinite(result):
        raise MsltError(f"{flag} needs a number, such as 0.5 or 65, but got {value!r}.")
    return result


def positive(flag: str, value: Any) -> float:
    """Read one number above zero."""
    result = finite(flag, value)
    if result <= 0:
        raise MsltError(f"{flag} must be above 0, but got {value!r}.")
    return result


def whole(flag: str, value: Any, least: int = 0) -> int:
    """Read one whole number."""
    if not isinstance(value, Integral) or int(value) < least:
        raise MsltError(f"{flag} needs a whole number, {least} or more, but got {value!r}.")
    return int(value)


def level(value: Any) -> float:
    """Read the coverage of an interval."""
    result = finite("--level", value)
    if not 0 < result < 1:
        raise MsltError(f"--level must lie between 0 and 1, such as 0.95, but got {value!r}.")
    return result


def quantiles(value: Any) -> list[float]:
    """Read one share or several, and sort them."""
    given = names(value if isinstance(value, Iterable) else [value])
    shares = sorted({finite("--quantiles", share) for share in given})
    if not shares or shares[0] < 1e-9 or shares[-1] > 1 - 1e-9:
        raise MsltError(
            f"--quantiles must lie between 0 and 1, as in 0.1,0.5,0.9, but got {value!r}."
        )
    return shares


def draws(value: Any) -> int:
    """Read a number of draws: none, or enough for a standard error."""
    result = whole("--draws", value)
    if result == 1:
        raise MsltError("--draws 1 gives no interval. Use 0 for none, or about 1000.")
    limits.check("draws", result)
    return result


def seed(value: Any) -> int:
    """Read a seed, or pick one so that the run can still be repeated."""
    return secrets.randbelow(10**9) if value is None else whole("--seed", value)


def digits(value: Any) -> int | None:
    """Read a number of decimals; None leaves it to the size of the values."""
    if value is not None and whole("--digits", value) > 15:
        raise MsltError(f"--digits {value} is more than a number holds. Give 15 or fewer.")
    return None if value is None else int(value)


def jobs(value: Any) -> int | None:
    """Read a number of threads; None means all cores."""
    return None if value is None else whole("--jobs", value, least=1)


def conditions(text: str, flag: str = "--profile") -> dict[str, str]:
    """Read "a:1+b:2"."""
    parts = [part.partition(":") for part in re.split(r"\+(?=[^+:]+:)", text)]
    if not all(sign for _, sign, _ in parts):
        raise MsltError(f"{flag}: {text!r} is not understood. Write pairs, as in A:B+C:D.")
    if len({fold(name) for name, _, _ in parts}) < len(parts):
        raise MsltError(f"{flag}: {text!r} gives one name twice. Give it once.")
    return {name.strip(): value.strip() for name, _, value in parts}


def mix_kind(radix: Any, living: Sequence[str] = ()) -> str | None:
    """Say whether `--radix` asks for the "observed", "modelled" or "stable" mix, not for shares."""
    kinds = {"observed": "observed", "stable": "stable", "period": "stable"}
    kinds |= dict.fromkeys(("modelled", "modeled"), "modelled")
    is_word = isinstance(radix, str) and fold(radix) not in map(fold, living)
    return kinds.get(fold(radix)) if is_word else None


def read_penalty(value: Any) -> float:
    """Read `--penalty`; none is 0."""
    result = finite("--penalty", value or 0.0)
    if result < 0:
        raise MsltError(f"--penalty cannot be negative, but is {result:g}. Try 1.")
    return result
