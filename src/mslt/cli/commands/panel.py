from dataclasses import asdict, dataclass
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

from mslt.cli import flags, interval_flags, model_flags
from mslt.cli.deliver import deliver
from mslt.cli.reading import MORTALITY_DEFAULTS, MortalityReading


@Parameter(name="*", group=Group("The model", sort_key=0))
@dataclass(frozen=True)
class Logit:
    """What to estimate.

    Parameters
    ----------
    formula
        The terms of a multinomial logit for the next state, as in "ns(age, df=3) + sex"; duration
        is the time in the current state. Default: no model, but observed shares by age.
    pooled
        One model for all origins, with origin as a term. Default: one for each origin.
    impossible
        Moves with probability 0, as in retired:working or "*:retired when age<55". Repeatable.
    penalty
        The precision of a normal prior on each coefficient, such as 1: the remedy for empty cells.
    max_duration
        The cap on duration, in years. Default: five steps.
    first_spell
        A first spell of unknown length is left out until it reaches the cap (drop, the default),
        starts at zero, or counts as the longest.
    mortality
        A life table, for data without deaths. It is matched on the covariates that it has.
    time_in_origin
        A file of age, from, to and time_in_origin: the years before each move, by age.
    """

    formula: str | None = None
    pooled: bool = False
    impossible: list[str] | None = None
    penalty: float | None = None
    max_duration: float | None = None
    first_spell: Literal["drop", "zero", "longest"] | None = None
    mortality: str | None = None
    timing: flags.Timing = None
    time_in_origin: str | None = None

    def keywords(self) -> dict[str, Any]:
        return asdict(self)


DEFAULTS = Logit()


def run(
    file: flags.File,
    /,
    *,
    id: model_flags.Id = "id",
    age: model_flags.Age = "age",
    state: model_flags.State = "state",
    waves: str | None = None,
    step: float | None = None,
    tolerance: float | None = None,
    absorbing: flags.Absorbing = None,
    average: interval_flags.Average = False,
    radix_ages: interval_flags.RadixAges = None,
    radix_formula: interval_flags.RadixFormula = None,
    start_duration: float | None = None,
    stream: Annotated[bool | None, Parameter(negative="--no-stream")] = None,
    logit: Logit = DEFAULTS,
    intervals: interval_flags.Intervals = interval_flags.DEFAULTS,
    tables: model_flags.Tables = model_flags.DEFAULTS,
    shared: flags.Shared = flags.DEFAULTS,
    mortality_reading: MortalityReading = MORTALITY_DEFAULTS,
) -> None:
    """Expectancies with intervals from a panel with regular waves: shares or a multinomial logit.

    Parameters
    ----------
    file
        Long (id, age, state), wide (state1, state2, ...), pairs (age, from, to) or their counts
        (age, from, to, count). --measure also takes coefficients, fit, fitted, counts and rows.
    waves
        The state columns of a wide panel, in order, where their names do not tell.
    step
        The years between waves. Default: the usual gap between visits.
    tolerance
        How many years a gap may differ from the step. Default: a quarter of the step.
    start_duration
        Where duration is a term: the years already spent in the first state. Default: 0.
    stream
        Read a long panel in Parquet a part at a time, so that it need not fit in memory. Default:
        for a folder, and for a file of 10 million rows or more.
    """
    from mslt.methods.panel.fit import fit_panel

    model = fit_panel(
        file,
        id=id,
        age=age,
        state=state,
        waves=waves,
        step=step,
        tolerance=tolerance,
        absorbing=absorbing,
        by=tables.by,
        ages=tables.ages,
        radix_ages=radix_ages,
        radix_formula=interval_flags.mix_formula(
            radix_formula, tables.radix, logit.formula, radix_ages
        ),
        draws=tables.draws,
        seed=tables.seed,
        stream=stream,
        jobs=tables.jobs,
        **logit.keywords(),
        **intervals.keywords(),
        **shared.reading.keywords(),
        **mortality_reading.keywords(),
    )
    table = model.life_table(average=average, start_duration=start_duration, **tables.keywords())
    deliver(table, shared, model)
