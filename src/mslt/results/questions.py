"""Reading a question put to a table: its measure's options, and the files that they name."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mslt import flags
from mslt.arguments import DATA, NUMBER_OR_DATA, only_given
from mslt.inputs.groups import Input
from mslt.io.reading import read_side_file
from mslt.io.settings import path_in
from mslt.notes import Note
from mslt.results import measures
from mslt.results.cohort_size import read_cohort_size
from mslt.results.data import TableData
from mslt.results.evaluate import Question
from mslt.results.view import At, Combine


def read_question(
    data: TableData,
    measure: str,
    at: At = None,
    until: float | None = None,
    combine: Combine = None,
    **settings: Any,
) -> Question:
    found = measures.find(measure)
    given = only_given(settings)
    reading = {n.name: given.pop(n.name) for n in flags.AGAINST_READING if n.name in given}
    found.check_options(given)
    notes: list[Note] = []
    if "against" in given:
        from mslt.inputs.reference import read_against

        given["against"] = read_against(
            given["against"], reading, data.groups, data.absorbing, notes
        )
    if "cohort_size" in given:
        given["cohort_size"] = read_cohort_size(given["cohort_size"], data, notes)
    if "rewards" in given:
        from mslt.inputs.rewards import read_rewards

        sheet = read_side_file("--rewards", given["rewards"])
        given["rewards"], notes = read_rewards(sheet, data.groups), sheet.notes
    if "discount" in given:
        from mslt.inputs.discount import read_discount

        given["discount"] = read_discount(given["discount"], notes)
    if "project" in given:
        from mslt.inputs.population import read_population

        sheet = read_side_file("--project", given["project"])
        given["project"] = read_population(sheet, data.living, data.groups)
        sheet.check_roles()
        notes += sheet.notes
    return Question(found, at, until, combine, given, tuple(notes))


def files_behind(data: TableData, asked: Mapping[str, Any]) -> list[Input]:
    """Return the files behind an answer: the table's, and any that the question names."""
    found = list(data.inputs)
    named = [each.name for each in flags.QUESTION if each.form in (DATA, NUMBER_OR_DATA)]
    for file in map(asked.get, named):
        file = path_in(file) if isinstance(file, str) else file
        if isinstance(file, str | os.PathLike) and os.path.isfile(file):
            checksum = hashlib.sha256(Path(file).read_bytes()).hexdigest()
            found.append(Input(os.fspath(file), checksum))
    return found
