"""What a table shows of itself at a prompt or in a notebook."""

import pandas as pd

from mslt import spelling
from mslt.errors import MsltError
from mslt.notes import Note
from mslt.phrases import printable
from mslt.report import notices, text
from mslt.report.subject import Subject

MOST_ROWS = 60


def as_text(subject: Subject) -> str:
    title, frame, notes = _parts(subject)
    parts = [title, text.render(frame) if len(frame) else "", notices.render(notes)]
    return "\n\n".join(part.rstrip() for part in parts if part)


def as_html(subject: Subject) -> str:
    from mslt.report import markup

    return markup.preview(*_parts(subject))


def _parts(subject: Subject) -> tuple[str, pd.DataFrame, list[Note]]:
    data, notes = subject.data, list(subject.data.notes)
    try:
        frame = subject.frame()
    except MsltError as error:
        reason = spelling.in_python(str(error), {})
        title, frame = f"This life table cannot be computed. {reason}", pd.DataFrame()
    else:
        title = f"Life table ({data.method}): expected years in each state"
        if not (known := subject.identified(frame)).all():
            notes.append(Note("not-identified", text.NOT_IDENTIFIED))
        if len(frame) > MOST_ROWS:
            notes.append(Note("more", "More rows: see .expectancy()."))
        frame = text.marked(frame, known).head(MOST_ROWS)
    return printable(title), frame, notices.folded([*notes, *subject.notes], data.groups)
