"""Running a method's own rules on every part, until all have used the whole file's answers.

Where a rule depends on everyone, as the states or the step do, a part goes on with the answer from
its own rows. Usually that proves right. A part that guessed wrong is read again.
"""

import traceback
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from mslt.core import parallel
from mslt.errors import MsltError
from mslt.inputs.records import Account, NothingLeft, nothing_left
from mslt.inputs.streaming.partitioning import Parts
from mslt.io.parts import ASKED, REPORTED, Ledger, Part, Question
from mslt.io.sheet import Sheet
from mslt.notes import Note
from mslt.phrases import count

Result = TypeVar("Result")
Known = dict[tuple[int, Callable[..., Any]], Any]


@dataclass(frozen=True)
class _Run(Generic[Result]):
    """What came of one reading of a part. `sheet` has its notes and no rows."""

    sheet: Sheet
    ledger: Ledger
    result: Result | None = None
    left_out: Account | None = None
    error: Exception | None = None


def read_parts(
    parts: Parts, work: Callable[[Part, int], Result], label: str
) -> tuple[dict[int, Result], Account]:
    """Return what `work` makes of each part with a row to use, and the account of the others.

    Their notes go to the heading, as a whole file's would.
    """
    runs: dict[int, _Run[Result]] = {}
    known: Known = {}
    pending, rounds = list(range(len(parts))), 0
    while pending:
        found = parallel.map_tasks(partial(_run, parts, work, known), pending, parts.jobs, label)
        runs.update(zip(pending, found, strict=True))
        known, notes, pending = _settle(parts.heading, runs)
        rounds += 1
        assert rounds <= len(known) + 1, "each round settles one more question at the least"
    _take_notes(parts.heading, list(runs.values()), notes)
    unused = sum((run.left_out for run in runs.values() if run.left_out), Account(0))
    results = {part: run.result for part, run in runs.items() if run.result is not None}
    if not results:
        raise nothing_left(parts.heading, unused)
    return results, unused


def total_account(accounts: Sequence[Account], reasons: Sequence[str]) -> Account:
    """Add up the accounts of parts. `reasons` are in the order in which they apply."""
    total = sum(accounts, Account(0))
    left_out, deaths = (
        {reason: own[reason] for reason in reasons if reason in own} | dict(own)
        for own in (total.left_out, total.deaths)
    )
    return Account(total.rows, left_out, deaths)


def note_streamed(parts: Parts, outcome: str) -> None:
    parts.heading.note(
        "streamed",
        f"{parts.heading.name} was streamed in {count(len(parts), 'part')}, each with all the rows "
        f"of its people, and reduced to {outcome}.",
    )


def _run(
    parts: Parts, work: Callable[[Part, int], Result], known: Known, part: int
) -> _Run[Result]:
    sheet = parts.sheet(part, ledger := Ledger(known))
    run = _Run[Result](without_rows(sheet), replace(ledger, known={}))
    try:
        return replace(run, result=work(sheet, part)) if len(sheet) else run
    except NothingLeft as nothing:
        return replace(run, left_out=nothing.account)
    except (MemoryError, OSError):
        raise
    # After a wrong guess anything may fail. `_settle` raises what no guess is to blame for.
    except Exception as error:
        if not ledger.asked:
            raise
        # A traceback would keep the part's rows in memory, so only a fault's text is kept.
        if not isinstance(error, MsltError):
            error.add_note(traceback.format_exc())
        return replace(run, error=error.with_traceback(None))


def without_rows(sheet: Sheet) -> Sheet:
    """Return a sheet that shares the notes of a part, and is light enough to keep or send."""
    shared = {name: getattr(sheet, name) for name in ("notes", "asked", "used", "played", "parts")}
    return Sheet(pd.DataFrame(), sheet.name, **shared)


def _settle(
    heading: Sheet, runs: Mapping[int, _Run[Any]]
) -> tuple[Known, list[list[Note]], list[int]]:
    """Answer the questions in turn. Returns the answers, their notes, and who guessed wrong.

    Once any part has, the later answers are only better guesses.
    """
    known: Known = {}
    notes: list[list[Note]] = []
    wrong: set[int] = set()
    while True:
        step = len(notes)
        asking = {part: run for part, run in runs.items() if len(run.ledger.asked) > step}
        for run in () if wrong else runs.values():
            if run.error is not None and len(run.ledger.asked) == step:
                raise run.error
        if not asking:
            break
        questions = [run.ledger.asked[step] for run in asking.values()]
        quiet = Part.of(replace(heading, frame=heading.frame[:0]), heading.frame[:0])
        try:
            with np.errstate(all="ignore"):
                answer = _answer(quiet, questions)
        except Exception:
            if wrong:
                break
            raise
        known[step, questions[0].decide] = answer
        notes.append(quiet.notes)
        for part, run in asking.items():
            if len(run.ledger.used) == step or not _same(run.ledger.used[step], answer):
                wrong.add(part)
    return known, notes, sorted(wrong)


def _answer(sheet: Sheet, questions: Sequence[Question]) -> Any:
    decide, _, given = questions[0]
    assert all(each.decide == decide for each in questions)
    return decide(sheet, [each.tally for each in questions], *given)


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, pd.DataFrame):
        return first.equals(second)
    return bool(np.array_equal(first, second) if isinstance(first, np.ndarray) else first == second)


def _take_notes(heading: Sheet, runs: Sequence[_Run[Any]], settled: Sequence[list[Note]]) -> None:
    """Add each note once. A report is made once too, from all the parts that had a share in it."""
    entries: dict[Any, Any] = {}
    for run in runs:
        seen = Counter[Any]()
        for note in run.sheet.notes:
            if note.code == REPORTED:
                question = run.ledger.reported[int(note.split()[1])]
                seen[key := (question.decide, repr(question.given))] += 1
                entries.setdefault((key, seen[key]), []).append(question)
            else:
                own = settled[int(note.split()[1])] if note.code == ASKED else [note]
                entries |= dict.fromkeys(own)
        for name in ("asked", "used", "played", "parts"):
            getattr(heading, name).update(getattr(run.sheet, name))
    for note, questions in entries.items():
        if questions is not None:
            _answer(heading, questions)
        else:
            (heading.warn if note.is_warning else heading.note)(note.code, note.text)
