"""Life tables whose moves depend on age and on the time spent in the current state."""

from mslt.core.durations.cohort import DurationCohort
from mslt.core.durations.schedule import DurationMethod, DurationSchedule

__all__ = ["DurationCohort", "DurationMethod", "DurationSchedule"]
