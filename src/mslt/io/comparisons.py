"""Which levels of a category meet a condition, for `--where` and for formulas alike."""

import operator
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from mslt.arrays import Bools
from mslt.errors import MsltError
from mslt.io import roles
from mslt.io.ages import ALL_AGES, NO_AGE, parse_ages
from mslt.io.numbers import parse_numbers
from mslt.phrases import fold, listing

ORDERS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def same_levels(names: Sequence[str], value: str) -> Bools:
    """Mark the levels that a value names: by label, or else by code or as the same number."""
    wanted = fold(value)
    same = np.array([fold(name) == wanted for name in names], dtype=bool)
    if not same.any():
        same[:] = [wanted in map(fold, _codes(name)) for name in names]
    if not same.any() and (sex := roles.SEXES.get(roles.key(value))):
        same[:] = [roles.SEXES.get(roles.key(name)) == sex for name in names]
    if not same.any():
        numbers = parse_numbers([value, *names], ".").values
        same = numbers[1:] == numbers[0]
    return same


def has_order(names: Sequence[str]) -> bool:
    return any(_codes(name) or getattr(name, "rank", None) is not None for name in names)


def levels_beyond(
    column: str, names: Sequence[str], used: Collection[str], sign: str, value: str
) -> Bools:
    """Mark the levels below or above a number, or a level. Rows have the levels `used`.

    A number is a code, unless the labels are themselves numbers or ages that span it.
    """
    bound = parse_numbers([value], ".").values[0]
    # A value that has no label is its own code.
    numbers = [parse_numbers(_codes(name) or [name], ".").values for name in names]
    codes = [own[~np.isnan(own)] for own in numbers]
    every = np.concatenate(codes)
    if np.isnan(bound):
        if not (same := same_levels(names, value)).any():
            raise no_level(column, names, value)
        ranks = np.array([getattr(name, "rank", None) for name in names], dtype=float)
        if not np.isnan(rank := ranks[same][0]):
            return ORDERS[sign](ranks, rank)
        if len(own := codes[int(same.argmax())]):
            bound = own.min() if sign in ("<", ">=") else own.max()
    else:
        starts = parse_ages(list(names))[0].start
        ages = starts[~np.isnan(starts)]
        words = {name for name, start in zip(names, starts, strict=True) if np.isnan(start)}
        is_meant = len(ages) and (bound not in every or ages.min() <= bound <= ages.max())
        if is_meant and all(ALL_AGES.fullmatch(w) or NO_AGE.fullmatch(w) for w in words & {*used}):
            return ORDERS[sign](starts, bound)
        if is_meant and bound not in every:
            every = every[:0]
    if np.isnan(bound) or not len(every):
        remedy = "Compare it with a level" if has_order(names) else "It has no order; use == or !="
        raise MsltError(
            f"{column}{sign}{value} cannot be decided. {remedy}. It has: {described(names)}."
        )
    met = [ORDERS[sign](own, bound) for own in codes]
    for name in (n for n, own in zip(names, met, strict=True) if own.any() and not own.all()):
        raise MsltError(
            f"In {column}, {described([name])} is one level, with codes on both sides of {value}. "
            "Compare with another value."
        )
    return np.array([own.any() for own in met])


def no_level(column: str, names: Sequence[str], value: str) -> MsltError:
    return MsltError(f"{column} has no level {value!r}. It has: {described(names)}.")


def described(names: Sequence[str]) -> str:
    """List levels with their codes."""
    return listing((f"{n} ({', '.join(_codes(n))})" if _codes(n) else n for n in names), 20)


def _codes(name: str) -> tuple[str, ...]:
    return getattr(name, "codes", ())
