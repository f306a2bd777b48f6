"""Islam's birth-death method: each state is a process of its own, fed by the others."""

from mslt.core.birth_death.cohort import BirthDeathCohort
from mslt.core.birth_death.counts import Families

__all__ = ["BirthDeathCohort", "Families"]
