"""Rates that run to zero, and directions in which the likelihood is flat."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mslt.arrays import Bools, Floats
from mslt.inputs.covariates import FEW_VALUES
from mslt.phrases import listing, number
from mslt.rate_models.terms import RateTerms
from mslt.stats.ascent import Optimum
from mslt.stats.paths import Transitions, by_move

# A unit step in a weak direction moves the log rates that it concerns by about 1, and others by
# rounding error.
CONCERNED = 1e-2
# A rate has run to zero if it would give fewer moves than this in all the time observed.
NO_MOVES = 1e-3
# Rates that give this many moves in a typical piece, or odds this high, have run to infinity.
COUNTLESS = 15.0


@dataclass(frozen=True)
class Boundary:
    """What the data leave open.

    Attributes
    ----------
    weak : (P, W)
        Orthonormal directions of the parameters.
    vanishes : (M,)
        Whether the move's rate runs to zero wherever the weak directions concern it.
    messages
        What is wrong with each move, and how to mend it; empty if nothing is.
    """

    weak: Floats
    vanishes: Bools
    messages: Sequence[str]

    def cells(self, terms: RateTerms, point: Floats, x: Floats) -> tuple[Bools, Bools]:
        """Mark the rates (..., M, n) of scaled rows (..., n, C) that are zero in the limit, and
        those that the data do not determine."""
        concerned = _concerned(self.weak, terms, x)
        separation = by_move(self.weak @ self.weak.T @ point, terms.uses) @ x.swapaxes(-1, -2)
        # A move with no parameter left is gone at every age, whichever way its terms ran.
        falls = (separation < 0) | self.gone(terms)[:, None]
        zero = concerned & falls & self.vanishes[:, None]
        return zero, concerned & ~zero

    def gone(self, terms: RateTerms) -> Bools:
        """Mark the moves (M,) all of whose parameters lie in the weak directions."""
        return np.bincount(terms.move_of, 1 - (self.weak**2).sum(axis=1)) < 0.5

    def coefficients(self, terms: RateTerms) -> Bools:
        """Mark the coefficients (P,) that have no estimate."""
        rows = terms.to_coefficients
        return np.linalg.norm(rows @ self.weak, axis=1) > CONCERNED * np.linalg.norm(rows, axis=1)

    def record(self) -> dict[str, Any]:
        return {"weak": self.weak, "vanishes": self.vanishes, "messages": list(self.messages)}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Boundary":
        return cls(record["weak"], record["vanishes"], record["messages"])


def find_boundary(
    optimum: Optimum,
    chain: Transitions,
    terms: RateTerms,
    moves: Sequence[str],
    x: Floats,
    frame: pd.DataFrame,
    widths: Floats,
) -> Boundary:
    """Describe a summit's weak directions, given the pieces' scaled rows, covariates and widths."""
    vanishes, messages = np.zeros(len(moves), dtype=bool), [""] * len(moves)
    if not optimum.weak.size:
        return Boundary(optimum.weak, vanishes, messages)
    concerned = _concerned(optimum.weak, terms, x)
    amounts = np.exp(np.minimum(by_move(optimum.point, terms.uses) @ x.T, 300.0)) * widths
    what = "probability" if chain.embedded else "rate"
    for m in np.flatnonzero(concerned.any(axis=1)).tolist():
        move, own = moves[m], amounts[m, concerned[m]]
        design = terms.designs[terms.of_move[m]]
        where = _where(frame[list(design.variables)], concerned[m])
        remedy = f'Add --penalty 1, or drop the term, as in --move-formula "{move}=1".'
        if len(design.columns) == 1 or concerned[m].all():
            remedy = "Leave the move out of --moves, or merge states."
        vanishes[m] = own.sum() < NO_MOVES
        if vanishes[m]:
            problem = f"The {what} of {move} runs to zero{where}: the maximum is on the boundary"
        elif np.median(own) > COUNTLESS:
            problem = f"The likelihood is flat in {move}{where}: its {what} has no upper limit"
        else:
            problem = f"The likelihood is flat in {move}{where}: the data do not give its {what}"
        messages[m] = f"{problem}, and there is no ordinary interval. {remedy}"
    return Boundary(optimum.weak, vanishes, messages)


def _concerned(weak: Floats, terms: RateTerms, x: Floats) -> Bools:
    squares = np.zeros((*x.shape[:-2], len(terms.of_move), x.shape[-2]))
    for direction in by_move(weak.T, terms.uses):
        squares += (direction @ x.swapaxes(-1, -2)) ** 2
    return squares > CONCERNED**2


def _where(frame: pd.DataFrame, marked: Bools) -> str:
    """Name the rows that are marked, as in " for sex=f"; nothing if all are."""
    if marked.all():
        return ""
    found = []
    for name, column in frame.items():
        if pd.api.types.is_numeric_dtype(column) and column.nunique() > FEW_VALUES:
            low, high = column[marked].min(), column[marked].max()
            if marked[column.between(low, high)].all():
                found.append(f"{name} from {low:.4g} to {high:.4g}")
        else:
            wholly = pd.Series(marked, index=frame.index).groupby(column, observed=True).all()
            found += [f"{name}={number(level)}" for level in wholly.index[wholly]]
    return f" for {listing(found)}" if found else f" at some values of {listing(frame.columns)}"
