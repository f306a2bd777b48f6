"""The options that several commands have, each declared once. Nothing here imports pandas."""

# ruff: noqa: F403
from mslt.flags.cohorts import *
from mslt.flags.design import *
from mslt.flags.follow_up import *
from mslt.flags.models import *
from mslt.flags.output import *
from mslt.flags.premiums import *
from mslt.flags.projection import *
from mslt.flags.questions import *
from mslt.flags.reading import *
from mslt.flags.small_areas import *
from mslt.flags.tables import *
