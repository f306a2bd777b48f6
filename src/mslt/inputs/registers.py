"""`--deaths`: registered moves, deaths and populations from separate files, as one sheet."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mslt import options
from mslt.arrays import Floats, Ints
from mslt.errors import MsltError
from mslt.inputs.moves import scaled
from mslt.inputs.side_files import first_named, state_column
from mslt.inputs.states import DEAD, DEATH
from mslt.io.exposures import join_exposure
from mslt.io.reading import Data, read, read_side_file
from mslt.io.selection import refuse_repeats
from mslt.io.sheet import Sheet
from mslt.phrases import count, fold, listing

MOVERS = ("events", "count", "migrants", "movers", "flow")


def read_registers(data: Data, deaths: Data, by: options.Names, **reading: Any) -> Sheet:
    """Return rows of `age, from, to, events, exposure`, with the deaths after the moves.

    The populations are in `--exposure`, or beside the deaths.
    """
    exposure = reading.pop("exposure", None)
    moves = read(data, **reading)
    role = first_named(moves, *MOVERS) or MOVERS[0]
    moves.require("age", "from", "to", role, *options.names(by))
    is_death = np.isin(_folded(moves, "to"), [DEAD, *(name for name in DEATH if len(name) > 1)])
    moves.refuse(is_death, "to", "is death, which --deaths would count twice. Leave one out.")
    states = list(dict.fromkeys([*moves.labels("from").names, *moves.labels("to").names]))

    dying = _by_origin(read_side_file("--deaths", deaths), states)
    dying.require("age", "deaths", *options.names(by))
    own = {moves.column(name) for name in ("age", "from", "to", role)}
    own |= set(moves.candidates("exposure"))
    shared = [name for name in moves.columns if name not in own and dying.has(name)]
    dying = _of_the_same_groups(dying, moves, shared)
    if exposure is not None:
        people = _by_origin(read_side_file("--exposure", exposure), states)
        dying = join_exposure(dying, people)
        moves.add(*people.notes)
    elif not dying.has("exposure"):
        raise MsltError(
            f"{dying.name} has no column for the population at risk. Add it, or give it in a "
            "third file with --exposure FILE."
        )
    died, at_risk = scaled(dying, "deaths", None), scaled(dying, "exposure", None)
    dying.refuse((died > 0) & (at_risk == 0), "deaths", "has no population. Correct one of them.")
    cells = _cells_of_moves(moves, dying, shared, states)
    dying.check_roles()
    moves.add(*dying.notes)
    moves.note("deaths-file", f"Deaths, and the populations at risk, go by {dying.name}.")

    made: dict[str, Any] = {
        name: np.append(_texts(moves, name), _texts(dying, name)) for name in (*shared, "from")
    }
    made["to"] = np.append(_texts(moves, "to"), [DEAD] * len(dying))
    made["age"] = _texts(dying, "age")[np.append(cells, np.arange(len(dying)))]
    made["events"] = np.append(scaled(moves, role, None), died)
    made["exposure"] = np.append(at_risk[cells], at_risk)
    # A later error about an age and state names the line of one of its moves.
    twins = np.zeros(len(dying), dtype=np.int64)
    twins[cells] = np.arange(len(moves))
    files = (*[(dying.name, dying.sha256)] * bool(dying.sha256), *dying.companions)
    rows = np.append(np.arange(len(moves)), twins)
    return replace(moves, companions=moves.companions + files).derive(rows, [], made)


def _by_origin(sheet: Sheet, states: list[str]) -> Sheet:
    """Name a file's column of states `from`."""
    role = first_named(sheet, "from", "state") or state_column(sheet, states) or "state"
    sheet.require(role, advice=f"Its values are the states: {listing(states, 20)}.")
    column = sheet.column(role)
    kept = {own: name for own, name in sheet.roles.items() if name != column}
    return replace(sheet, roles=kept).renamed({column: "from"})


def _texts(sheet: Sheet, role: str) -> Any:
    labels = sheet.labels(role)
    return np.array([*labels.names, None], dtype=object)[labels.codes]


def _folded(sheet: Sheet, role: str) -> Any:
    labels = sheet.labels(role)
    return np.array([*map(fold, labels.names), ""], dtype=object)[labels.codes]


def _ages(sheet: Sheet) -> Floats:
    return sheet.ages().start.round(6)


def _of_the_same_groups(dying: Sheet, moves: Sheet, shared: list[str]) -> Sheet:
    """Leave out the deaths of groups that have no moves, and of ages that `--where` left out."""
    kept = np.ones(len(dying), dtype=bool)
    if shared:
        theirs, ours = ([_folded(each, name) for name in shared] for each in (dying, moves))
        kept &= pd.MultiIndex.from_arrays(theirs).isin(pd.MultiIndex.from_arrays(ours))
        if not kept.any():
            raise MsltError(
                f"{dying.name} and {moves.name} share no value of {listing(shared)}. Spell the "
                "values alike in both."
            )
    if moves.before_where is not None:
        whole = replace(moves.before_where, notes=[])
        kept &= ~np.isin(_ages(dying), np.setdiff1d(_ages(whole), _ages(moves)))
    if not kept.all():
        rows = count(int((~kept).sum()), "row")
        dying.note("rows-left-out", f"Left out {rows} of {dying.name}, for other groups or ages.")
    return dying.take(kept)


def _cells_of_moves(moves: Sheet, dying: Sheet, shared: list[str], states: list[str]) -> Ints:
    """Return the row of deaths that has each move's group, age and origin."""
    dying.refuse(
        ~np.isin(_folded(dying, "from"), list(map(fold, states))),
        "from",
        f"is no state of {moves.name}. Write one of: {listing(states, 20)}.",
    )
    theirs, ours = (
        [_ages(each), *(_folded(each, name) for name in (*shared, "from"))]
        for each in (dying, moves)
    )
    refuse_repeats(dying, theirs, ["age", "from", "deaths", "exposure", *shared], "age and state")
    cells = pd.MultiIndex.from_arrays(theirs).get_indexer(pd.MultiIndex.from_arrays(ours))
    moves.refuse(
        cells < 0,
        "from",
        f"has no row in {dying.name} with the same {listing(['age', *shared])}. Add it, with 0 if "
        "nobody died.",
    )
    ends = [
        np.nan_to_num(each.ages().end, nan=-1.0)[rows]
        for each, rows in ((dying, cells), (moves, slice(None)))
    ]
    differs = (ends[0] != ends[1]) & (np.minimum(*ends) >= 0)
    moves.refuse(differs, "age", f"ends at another age in {dying.name}. Give both the same groups.")
    return np.asarray(cells)
