"""The parameters and vector files of Calhoun's DDMSLT, as text."""

import hashlib
import math
import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mslt import limits
from mslt.arrays import Floats
from mslt.errors import MsltError
from mslt.phrases import count, fold, listing, number

REQUIRED = ("n1", "n2", "a1", "a2", "u", "width", "data", "last", "deaths", "radix")
OPTIONAL = ("n3", "mask", "names")
CODES = {
    "data": {1: "totals", 2: "rates", 3: "probabilities"},
    "last": {0: "the table stops", 1: "everyone dies in the last group"},
    "deaths": {1: "by age", 2: "by state and age", 3: "by state, age and duration"},
}
# The original held 8,190 numbers; this is room for a thousand times as many.
MOST_BYTES = 200_000_000


@dataclass(frozen=True)
class Parameters:
    """A model file. States count from 0 here, the `n1` age-only ones first.

    `ages` and `durations` are numbers of categories. `hashes` grows as files are read.
    """

    path: Path
    n1: int
    n2: int
    a1: float
    width: float
    ages: int
    durations: int
    data: int
    last: int
    deaths: int
    radix: tuple[float, ...]
    mask: tuple[tuple[int, int], ...]
    names: tuple[str, ...]
    hashes: dict[str, str] = field(default_factory=dict)


def read_parameters(path: Path) -> Parameters:
    """Read and check a model file."""
    hashes: dict[str, str] = {}
    try:
        given = tomllib.loads(_text(path, hashes, "Give the model's parameters as TOML text."))
    except tomllib.TOMLDecodeError as error:
        raise MsltError(
            f"{path} is not a TOML file: {error}. Write one parameter to a line, as in n1 = 1."
        ) from error

    def refuse(name: str, wanted: str) -> MsltError:
        return MsltError(f"{path}: {name} = {given.get(name)!r} must be {wanted}. Correct it.")

    for name in given.keys() - {*REQUIRED, *OPTIONAL}:
        raise MsltError(
            f"{path} has an unknown parameter {name!r}. Use: {listing(REQUIRED + OPTIONAL, 20)}."
        )
    if absent := [name for name in REQUIRED if name not in given]:
        raise MsltError(f"{path} lacks {listing(absent, 20)}. Add a line for each, as in n1 = 1.")
    for name in ("n1", "n2", "n3"):
        if type(given.get(name, 0)) is not int or given.get(name, 0) < 0:
            raise refuse(name, "a whole number, 0 or more")
    for name, codes in CODES.items():
        if type(given[name]) is not int or given[name] not in codes:
            raise refuse(name, " or ".join(f"{code} ({what})" for code, what in codes.items()))
    for name in ("a1", "a2", "u", "width"):
        if not _is_amount(given[name]) or (name == "width" and given[name] == 0):
            raise refuse(name, "a number of years")
    n1, n2, width = given["n1"], given["n2"], given["width"]
    size = n1 + n2
    if size == 0:
        raise refuse("n2", "above 0 where n1 is 0")
    limits.check("states", size)

    span = given["a2"] - given["a1"]
    ages, longest = span / width, min(given["u"], span) / width
    limits.check("ages", int(min(ages, 1e15)))
    if ages < 0.5 or abs(ages - round(ages)) > 1e-6:
        raise refuse("a2", f"a1 plus a whole number of intervals of width {number(width)}")
    if abs(longest - round(longest)) > 1e-6:
        raise refuse("u", f"in years, and a multiple of the width, {number(width)}")

    radix = given["radix"]
    if not (_is_list(radix, size) and all(map(_is_amount, radix)) and sum(radix) > 0):
        raise refuse("radix", f"a list of {count(size, 'number')}, one for each state, not all 0")
    mask, timed = given.get("mask", []), range(n1 + 1, size + 1)
    if not isinstance(mask, list) or not all(
        _is_list(pair, 2)
        and pair[0] != pair[1]
        and all(type(s) is int and s in timed for s in pair)
        for pair in mask
    ):
        raise refuse("mask", f"pairs of different duration-dependent states ({listing(timed)})")
    if given.get("n3", len(mask)) != len(mask):
        raise refuse("n3", f"the number of pairs in mask, {len(mask)}")
    names = given.get("names", [str(state + 1) for state in range(size)])
    if not (
        _is_list(names, size)
        and all(isinstance(name, str) for name in names)
        and len({"", "dead", *map(fold, names)}) == size + 2
    ):
        raise refuse("names", f"a list of {count(size, 'different name')} for the living states")
    return Parameters(
        path,
        n1,
        n2,
        given["a1"],
        width,
        round(ages),
        min(round(longest) + 1, round(ages)),
        given["data"],
        given["last"],
        given["deaths"],
        tuple(radix),
        tuple((origin - 1, destination - 1) for origin, destination in mask),
        tuple(name.strip() for name in names),
        hashes,
    )


def read_vector(model: Parameters, stem: str, length: int, counted: str, most: float) -> Floats:
    """Read `stem`.dat beside the model: `length` numbers from 0 to `most`, as `counted` says."""
    path = model.path.with_name(f"{stem}.dat")
    if not path.exists() and path.with_name(path.name.upper()).exists():
        path = path.with_name(path.name.upper())
    if not length and not path.exists():
        return np.zeros(0)
    advice = (
        "If it is a GAUSS data file, export it as text, one number to a line. In GAUSS: "
        f'x = loadd("{stem}"); format /rd 24,15; output file = {stem}.txt reset; print x; '
        f"output off; then rename {stem}.txt to {stem}.dat."
    )
    values = []
    for line, text in enumerate(_text(path, model.hashes, advice).splitlines(), start=1):
        if re.fullmatch(r"\s*\d+,\d+\s*", text):
            raise MsltError(
                f"{path}, line {line}: {text.strip()!r} may have a decimal comma. Use a decimal "
                "point, and put a space after a comma that separates two numbers."
            )
        for word in text.partition("#")[0].replace(",", " ").split():
            try:
                values.append(float(word.lower().replace("d", "e")))
            except ValueError:
                values.append(math.nan)
            if not (math.isfinite(values[-1]) and 0 <= values[-1] <= most):
                wanted = "a number, 0 or more" if math.isinf(most) else "a probability, 0 to 1"
                raise MsltError(f"{path}, line {line}: {word[:40]!r} is not {wanted}. Correct it.")
    if len(values) != length:
        raise MsltError(
            f"{path} has {count(len(values), 'number')}, but the model needs {length:,}: "
            f"{counted}. Check the file, and the parameters in {model.path.name}."
        )
    return np.array(values)


def _text(path: Path, hashes: dict[str, str], if_binary: str) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise MsltError(f"{path} cannot be read: {error.strerror}. Check the path.") from error
    if len(raw) > MOST_BYTES:
        raise MsltError(f"{path} is over {MOST_BYTES:,} bytes. Check that it is the right file.")
    hashes[str(path)] = hashlib.sha256(raw).hexdigest()
    encoding = "utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    # DOS ended text files with Ctrl-Z.
    text = raw.decode(encoding, errors="replace").rstrip("\x1a")
    if re.search(r"[\x00-\x08]", text):
        raise MsltError(f"{path} is a binary file. {if_binary}")
    return text


def _is_amount(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < 1e300


def _is_list(value: Any, length: int) -> bool:
    return isinstance(value, list) and len(value) == length
