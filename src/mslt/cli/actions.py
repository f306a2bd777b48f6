"""What each command does with its flags: make a table, change it, ask it, and write the answer."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from mslt import flags, options
from mslt.arguments import Given, Option, check, does_nothing, flag_of, refuse_others
from mslt.cli.output import Output, following
from mslt.commands import PROBABILITIES, Command, named
from mslt.errors import MissingColumns, MsltError
from mslt.notes import Note, warn
from mslt.phrases import fold, listing

if TYPE_CHECKING:
    import pandas as pd

    from mslt.model import Model
    from mslt.report.subject import Subject
    from mslt.table import LifeTable

NEW_TABLES = Note(
    "new-tables",
    "These tables are new ones from the saved model. Any profiles, --by, ages, starting mix, "
    "closing rule, calibration or scenario of the table saved with it do not carry over.",
)
INTRODUCTION = """\
Years that people in the United States can expect to live with and without disability, from the
transition model of Lièvre, Brouard and Heathcote (2003). To run it yourself:

    mslt example --copy examples
    mslt probabilities examples/probabilities.csv --by sex --radix healthy=0.95,disabled=0.05
"""


@dataclass(frozen=True)
class Job:
    """A command line that has been checked as far as it can be before any file is read."""

    declared: Sequence[Option]
    given: Given
    asked: Given
    output: Output
    notes: Sequence[Note]

    @classmethod
    def of(cls, declared: Sequence[Option], given: Given, settings: Sequence[Option] = ()) -> "Job":
        """`settings` are a command's own options for its measures."""
        notes = check(declared, given)
        asked = _among(given, (*flags.QUESTION, flags.SIMULATE, *settings))
        output = Output(**_among(given, flags.OUTPUT))
        output.check(asked)
        if asked.get("measure") == "expectancy":
            del asked["measure"]
        return cls(declared, given, asked, output, notes)

    def arguments(self, wanted: Iterable[Option]) -> dict[str, Any]:
        return _among(self.given, wanted)


def run_method(methods: Sequence[Command], file: str, given: Given) -> None:
    command = _chosen(methods, given)
    typed, given = given, _by_year(command, given)
    job = Job.of(command.flags, _with_mix_settled(command, given), command.settings)
    if job.output.plot in ("trace", "histogram") and _draws(command, given) == 0:
        raise MsltError(f"--plot {job.output.plot} shows draws. Add --draws 1000.")
    if (
        job.output.plot == "durations"
        and command.tables
        and flags.START_DURATION not in command.tables
    ):
        raise MsltError(f"--plot durations does not apply to mslt {command.name}. Choose another.")
    arguments = job.arguments(command.options)
    refuse_others(job.arguments(flags.READING), arguments, f"mslt {command.name}")
    if _is_for_calibration(given):
        arguments = {n: v for n, v in arguments.items() if n not in job.arguments(flags.LIFE_TABLE)}
    try:
        made = command.load()(file, **arguments)
    except MissingColumns as error:
        if given is typed or error.absent != ("year",):
            raise
        raise MsltError(
            f"--cohort follows rates through calendar years, and {file} has no column year. Name "
            "it, as in --column year=NAME; or say which year all the rates are for, as in "
            "--base-year 2020."
        ) from None
    if command.tables:
        _deliver(made.life_table(**job.arguments(command.tables)), job, made)
    else:
        _deliver(made, job)


def show(declared: Sequence[Option], file: str, given: Given) -> None:
    from mslt.loading import Saved
    from mslt.table import LifeTable

    job = Job.of(declared, given)
    refuse_others(job.arguments(flags.READING), (), "a saved result")
    saved, tables = Saved.open(file), job.arguments(flags.ANY_MODEL_TABLES)
    if saved.has("table") and tables.keys() <= {"jobs"}:
        data = replace(saved.table()._data, jobs=options.jobs(tables.get("jobs")))
        # Only a new file needs the model, and opening it takes a moment.
        model = saved.model() if saved.has("model") and job.output.saves else None
    else:
        model = saved.model()
        notes = _not_carried_over(saved.commands, given) if saved.has("table") else []
        data = model.life_table(**tables)._data.noted(*notes)
        data = replace(data, inputs=(*data.inputs, saved.input))
    with following(saved.commands):
        _deliver(LifeTable(data), job, model)


def _not_carried_over(commands: Sequence[str], given: Given) -> list[Note]:
    """Warn of the flags that shaped a saved table, and that are not given again."""
    shaping = {option.name for option in (*flags.ANY_MODEL_TABLES, *flags.SCENARIO)}
    shaping = (shaping | {"calibrate", "cohort"}) - {"draws", "seed", "jobs", *given}
    lost = []
    for words in map(str.split, commands):
        methods = [method for method in named("".join(words[1:2])) if method.tables]
        of_model = {option.name for method in methods for option in method.options}
        typed = {word.partition("=")[0] for word in words}
        every = (*flags.ANY_MODEL_TABLES, *flags.DELIVERY)
        lost += [o.flag for o in every if o.name in shaping - of_model and o.flag in typed]
    if not lost:
        return [NEW_TABLES]
    text = (
        f"These are not the saved tables: those were made with {listing(dict.fromkeys(lost))}. "
        "To get the same estimates, give that again."
    )
    return [NEW_TABLES, warn("flags-not-carried", text)]


def inspect(file: str, given: Given) -> None:
    from mslt.inspection import findings

    print(findings.inspect(file, **given), flush=True)


def compare(files: Sequence[str], given: Given) -> None:
    from mslt import comparison

    output = Output(**given)
    output.check({})
    output.write_frame(comparison.compare(*files), files)


def example(declared: Sequence[Option], given: Given) -> None:
    from mslt import datasets
    from mslt.report import notices

    job = Job.of(declared, given)
    if "copy" in given:
        for path in datasets.copy(given["copy"]):
            print(f"{path}: {datasets.describe(path.stem)}")
        idle = [does_nothing(flag_of(n), "--copy only writes files") for n in given if n != "copy"]
        notices.show(idle)
        return
    print(INTRODUCTION, file=sys.stderr)
    table = PROBABILITIES.load()(
        datasets.load("probabilities"),
        by="sex",
        radix={"healthy": 0.95, "disabled": 0.05},
        **job.arguments(flags.READING),
    )
    _deliver(table, job)


def _chosen(methods: Sequence[Command], given: Given) -> Command:
    """Return the method that the flags select, and refuse those of the others."""
    command = next((each for each in methods if given.keys() & set(each.chosen_by)), methods[0])
    own = {option.name for option in command.flags}
    for other, option in ((each, option) for each in methods for option in each.flags):
        if option.name in given.keys() - own and other.chosen_by:
            needed = flag_of(other.chosen_by[0])
            raise MsltError(f"{option.flag} needs {needed}. Add it, or leave this out.")
    if command.chosen_by:
        refuse_others(given, own, f"mslt {command.name} with {flag_of(command.chosen_by[0])}")
    return command


def _among(given: Given, wanted: Iterable[Option]) -> dict[str, Any]:
    return {option.name: given[option.name] for option in wanted if option.name in given}


def _draws(command: Command, given: Given) -> int | None:
    if given.get("interval") == "delta":
        return None
    by_default = None if command.tables or "replicate_weights" in given else 0
    return given.get("draws", by_default) if any(o.name == "draws" for o in command.flags) else None


def _with_mix_settled(command: Command, given: Given) -> Given:
    """Let --radix modelled and --radix-formula each imply the other, so the mix is fitted once."""
    if "radix_formula" not in given:
        is_modelled = options.mix_kind(given.get("radix")) == "modelled"
        if is_modelled and flags.SAMPLE_MIX[1] in command.options:
            return {**given, "radix_formula": given.get("formula", "age")}
        return given
    if options.mix_kind(radix := given.get("radix", "modelled")) != "modelled":
        raise MsltError(f"--radix-formula does not apply to --radix {radix}. Leave one out.")
    return {**given, "radix": radix}


def _by_year(command: Command, given: Given) -> Given:
    """Let --cohort imply --by year, unless calendar time is given in some other way."""
    by = options.names(given.get("by"))
    is_dated = given.keys() & {"base_year", "periods"} or {*map(fold, by)} & {*options.CALENDAR}
    groups_rows = not command.tables and any(option.name == "by" for option in command.options)
    if "cohort" not in given or is_dated or not groups_rows:
        return given
    return {**given, "by": ",".join([*by, "year"])}


def _is_for_calibration(given: Given) -> bool:
    """Say whether --mortality-per and --match-values describe the file of --calibrate."""
    return "calibrate" in given and "mortality" not in given


def _deliver(table: "LifeTable", job: Job, model: "Model | None" = None) -> None:
    notes = list(job.notes)
    if "seed" in job.given and "simulate" not in job.given and not table._data.has_random_draws:
        notes.append(does_nothing("--seed", "there are no draws"))
    table = _changed(table, job)._noted(notes, job.declared, job.given)
    output = job.output
    if "order" in job.given:
        table = table._reordered(job.given["order"], job.asked.get("combine"))
    shown = job.arguments((flags.DIGITS, flags.ALONG)) | {"only": output.only or output.plot_only}
    subject = table._subject({**job.asked, **shown})
    output.write(table, subject, None if output.plot else _answer(table, subject, job), model)


def _changed(table: "LifeTable", job: Job) -> "LifeTable":
    """Calibrate each year first, then follow cohorts, so that a scenario starts from both."""
    given = job.given
    if "calibrate" in given:
        own = job.arguments(flags.LIFE_TABLE) if _is_for_calibration(given) else {}
        for name, value in job.arguments(flags.CALIBRATE_READING).items():
            name = name.removeprefix("calibrate_")
            if own.setdefault("mortality_per" if name == "per" else name, value) != value:
                raise MsltError(f"{flag_of('calibrate_' + name)} is given twice. Give it once.")
        table = table.calibrate(given["calibrate"], **own)
    if "cohort" in given:
        table = table.cohort(given["cohort"], **job.arguments((flags.IMPROVE, flags.BASE_YEAR)))
    if not job.arguments(flags.SCENARIO):
        return table
    return table.what_if(
        given.get("what_if"),
        ages=given.get("what_if_ages"),
        delete_cause=given.get("delete_cause"),
        with_baseline=given.get("with_baseline", False),
    )


def _answer(table: "LifeTable", subject: "Subject", job: Job) -> "pd.DataFrame":
    asked, given = dict(job.asked), job.given
    if "simulate" in asked:
        people, form = asked.pop("simulate"), given.get("simulate_as", "panel")
        refuse_others(asked, ("at", "until"), "--simulate")
        return table.simulate(
            people,
            form,
            every=given.get("simulate_every"),
            seed=given.get("simulate_seed"),
            **asked,
        )
    if "decompose" in asked:
        heeded = ("decompose", "split", "contrast", "versus", "at", "until", "combine", "level")
        refuse_others(asked, heeded, "--decompose")
    elif asked.get("measure") in table._data.details:
        refuse_others(asked, ("measure", "level"), f"--measure {asked['measure']}")
    return subject.frame()
