"""Coefficients that several moves have in common."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import compress
from typing import Any, TypeAlias

import numpy as np

from mslt import options
from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.states import States
from mslt.notes import Note
from mslt.phrases import INTERCEPT, listing
from mslt.rate_models.terms import RateTerms, move_names, place_of_move
from mslt.stats.paths import Transitions

SharedOption: TypeAlias = str | Iterable[str] | Mapping[str, Any] | None
FLAG = "--shared"


def read_shared(
    given: SharedOption, terms: RateTerms, chain: Transitions, states: States, notes: list[Note]
) -> Ints:
    """Read `--shared TERM=MOVE,MOVE`. Returns for each coefficient the first that must equal it."""
    columns, move_of, moves = terms.names, terms.move_of, move_names(chain, states)
    equals = np.arange(len(columns))
    for term, listed in _requests(given, columns):
        own = _columns_of(term, columns)
        if not own:
            known = listing(dict.fromkeys(map(_term_of, columns)), 20)
            raise MsltError(
                f"{FLAG} names {term!r}, which is not one of the model's terms: {known}."
            )
        chosen = set(move_of[own].tolist())
        if listed is not None:
            texts = options.names(listed) if isinstance(listed, str) else listed
            chosen = {place_of_move(FLAG, text, chain, states) for text in texts}
        if len(chosen) < 2:
            raise MsltError(
                f'{FLAG} {term} needs two moves or more, as in "sex=well:dead,ill:dead".'
            )
        own = [place for place in own if move_of[place] in chosen]
        for column in dict.fromkeys(columns[place] for place in own) or [term]:
            places = [place for place in own if columns[place] == column]
            for move in chosen - set(move_of[places].tolist()):
                raise MsltError(
                    f"{FLAG} {term}: the formula of {moves[move]} has no term {column}. Add it "
                    "with --move-formula, or leave that move out."
                )
            equals[np.isin(equals, equals[places])] = equals[places].min()
        names = listing((moves[move] for move in sorted(chosen)), 40)
        notes.append(Note("shared", f"The effect of {term} is the same for {names}."))
    return equals


def free_basis(equals: Ints, terms: RateTerms, others: int) -> Floats | None:
    """Return orthonormal columns that span the parameters which keep coefficients equal, and some
    `others` that follow them. None if nothing is shared."""
    distinct = np.unique(equals)
    if len(distinct) == len(equals):
        return None
    basis = np.zeros((len(equals) + others, len(distinct) + others))
    spanning = np.linalg.solve(terms.to_coefficients, 1.0 * (equals[:, None] == distinct))
    basis[: len(equals), : len(distinct)] = np.linalg.qr(spanning)[0]
    basis[len(equals) :, len(distinct) :] = np.eye(others)
    return basis


def sharers(equals: Ints, moves: Sequence[str]) -> list[str]:
    """List, for each coefficient of `moves` (P,), the moves that share it; nothing if none does."""
    groups = [list(compress(moves, equals == first)) for first in equals]
    return [",".join(group) if len(group) > 1 else "" for group in groups]


def _requests(given: SharedOption, columns: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """Yield each term with its moves, or None for all. A term may itself hold an equals sign."""
    if isinstance(given, Mapping):
        yield from ((str(term), moves) for term, moves in given.items())
        return
    for text in [given] if isinstance(given, str) else given or ():
        term, sign, moves = text.rpartition("=")
        has_moves = sign and not _columns_of(text, columns) and ":" in moves
        yield (term.strip(), moves) if has_moves else (text.strip(), None)


def _columns_of(term: str, columns: Sequence[str]) -> list[int]:
    """Find a term's columns: all of a category or a spline, or one that is named in full."""
    wanted = INTERCEPT if term.strip().lower() in ("1", "intercept") else _bare(term)
    return [p for p, name in enumerate(columns) if wanted in (_bare(name), _bare(_term_of(name)))]


def _term_of(column: str) -> str:
    return re.sub(r"\[[^\[\]]*\](?=:|$)", "", column)


def _bare(term: str) -> str:
    return re.sub(r"[\s`]", "", term).replace("^", "**").replace('"', "'")
