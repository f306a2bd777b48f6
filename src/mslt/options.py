"""Arguments that may be Python values or the text of a flag, read in one way for both."""

import math
import secrets
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

from mslt import limits
from mslt.errors import MsltError

Names = str | Iterable[Any] | None
Assignments = str | Mapping[Any, Any] | Iterable[str] | None


def names(value: Names) -> list[str]:
    """Read "a,b" or ["a", "b"]."""
    if value is None:
        return []
    parts = value.split(",") if isinstance(value, str) else value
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


def jobs(value: Any) -> int | None:
    """Read a number of threads; None means all cores."""
    return None if value is None else whole("--jobs", value, least=1)
