"""`--discount`: one yearly rate, or a curve of rates by term."""

from typing import Any

import numpy as np

from mslt import options
from mslt.arrays import Floats
from mslt.core.present_values import Discount
from mslt.errors import MsltError
from mslt.inputs.side_files import first_named, warn_of_spare_columns
from mslt.io.reading import read_side_file
from mslt.notes import Note, warn
from mslt.phrases import number

TERMS = ("term", "maturity", "years", "year", "time")
KINDS = {
    "spot": "spot rates, each for the whole time up to its term",
    "forward": "forward rates, each from the term before up to its own",
    "factor": "discount factors",
}
LONGEST_TERM = 1000
# A yearly rate beyond this is more likely to be a percentage.
USUAL_RATE = 0.25
IN_RANGE = "a yearly rate between -1 and 1. For 3%, give 0.03."


def read_discount(given: Any, notes: list[Note]) -> Discount:
    """Read a rate, or a file with `term` and `spot` (or `rate`), `forward` or `factor`."""
    if options.is_number(given):
        if not -1 < (rate := options.finite("--discount", given)) < 1:
            raise MsltError(f"--discount is {IN_RANGE}")
        if rate:
            text = f"Discounted to `age` at {number(100 * rate)}% a year, from each payment."
            notes.append(Note("discount", text))
        notes += _percent_notes("--discount", np.array([rate]))
        return Discount.flat(rate)
    if isinstance(given, str) and options.is_number(given.replace(",", ".").rstrip("% ")):
        raise MsltError(f"--discount is {IN_RANGE}")

    sheet = read_side_file("--discount", given)
    term, role = first_named(sheet, *TERMS) or TERMS[0], first_named(sheet, *KINDS) or "rate"
    sheet.require(term, role, advice="Give term, in years, and one of spot, forward or factor.")
    terms, values = sheet.numbers(term), sheet.numbers(role)
    problem = "is no term. Give the years from the start, not a calendar year."
    sheet.refuse(~((terms >= 0) & (terms <= LONGEST_TERM)), term, problem)
    sheet.refuse(np.diff(terms, prepend=-1) <= 0, term, "is not past the term before. Sort them.")
    if role == "factor":
        sheet.refuse(~(values > 0), role, "is no discount factor. Give one above 0, such as 0.97.")
        sheet.refuse((terms == 0) & (values != 1), role, "is at term 0, so it must be 1.")
    else:
        sheet.refuse(~(np.abs(values) < 1), role, f"is not {IN_RANGE}")
    is_idle = (terms == 0) & (role == "forward" or len(terms) == 1)
    sheet.refuse(is_idle, term, "ends no period. Give each rate the term up to which it holds.")
    edges, values = np.append(0.0, terms[terms > 0]), values[terms > 0]
    if role == "forward":
        forces = np.log1p(values)
    else:
        falls = -np.log(values) if role == "factor" else edges[1:] * np.log1p(values)
        forces = np.diff(falls, prepend=0.0) / np.diff(edges)
    warn_of_spare_columns(sheet, "a term or its rate")
    sheet.check_roles()
    sheet.note(
        "discount",
        f"Discounted by {sheet.name}, read as {KINDS.get(role, KINDS['spot'])}. Terms count from "
        "`age`, or for a reserve from issue. The forward rate is constant between them, and the "
        f"last, {100 * np.expm1(forces[-1]):.4g}% a year, holds for ever.",
    )
    notes += [*sheet.notes, *([] if role == "factor" else _percent_notes(sheet.name, values))]
    return Discount(edges[:-1], forces)


def _percent_notes(source: str, rates: Floats) -> list[Note]:
    rate = float(rates[np.abs(rates).argmax()])
    if abs(rate) < USUAL_RATE:
        return []
    text = (
        f"{source} gives a rate of {number(rate)}, which was read as {100 * rate:.4g}% a year. "
        f"For {number(rate)}%, give {rate / 100:.4g}."
    )
    return [warn("high-discount", text)]
