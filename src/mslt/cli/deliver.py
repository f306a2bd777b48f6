"""The last step of every command: from a table to what the user asked for."""

from typing import TYPE_CHECKING, Any

from mslt.cli import question
from mslt.cli.flags import Shared
from mslt.errors import MsltError

if TYPE_CHECKING:
    from mslt.table import LifeTable


def deliver(table: "LifeTable", shared: Shared, model: object = None, **settings: Any) -> None:
    """Answer the shared flags. `settings` are a command's own options for the measure.

    `--measure` may also name one of the table's `details`, such as "coefficients".
    """
    table = shared.life_course.change(table)
    query, life_course = shared.query, shared.life_course
    if query.measure == "calibration" and "calibration" not in table.details:
        raise MsltError("--measure calibration needs --calibrate FILE, a life table to compare.")
    frame = table.details.get(query.measure)
    if frame is None or life_course.decompose or life_course.simulate is not None:
        frame = life_course.answer(table, query, **settings)
    else:
        query.only(f"--measure {query.measure}", ("measure", "level"), settings)
    shared.output.write(table, frame, model, question.asked(shared, **settings))
