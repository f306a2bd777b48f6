from dataclasses import replace

from mslt.cli import flags, invocation, model_flags
from mslt.cli.deliver import deliver
from mslt.errors import MsltError

NEW_TABLES = (
    "These tables are new ones from the saved model. Any profiles, ages, starting mix, closing "
    "rule, calibration or scenario of the table saved with it do not carry over."
)


def run(
    file: flags.File,
    /,
    *,
    tables: model_flags.Tables = model_flags.DEFAULTS,
    shared: flags.Shared = flags.DEFAULTS,
) -> None:
    """Ask a saved result anything, or make new tables from a saved model, without refitting.

    Parameters
    ----------
    file
        A file written with --out result.mslt.
    """
    from mslt import options
    from mslt.loading import Saved
    from mslt.table import LifeTable

    for name in shared.reading.keywords():
        flag = "--" + name.replace("_", "-")
        raise MsltError(f"{flag} does not apply to a saved result. Leave it out.")
    saved = Saved.open(file)
    anew = replace(tables, jobs=None) != model_flags.DEFAULTS
    if saved.has("table") and not anew:
        data = replace(saved.table()._data, jobs=options.jobs(tables.jobs))
        # Only a new file needs the model, and opening it takes a moment.
        model = saved.model() if saved.has("model") and shared.output.saves else None
    else:
        model = saved.model()
        data = model.life_table(**tables.keywords())._data
        notes = (*data.notes, NEW_TABLES) if saved.has("table") else data.notes
        data = replace(data, notes=notes, inputs=(*data.inputs, saved.input))
    with invocation.following(saved.commands):
        deliver(LifeTable(data), shared, model)
