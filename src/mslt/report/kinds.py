"""The kinds of plot and the questions that each takes. It is light, to be checked before a fit."""

from collections.abc import Mapping
from typing import Any, get_args

from mslt.arguments import refuse_others
from mslt.errors import MsltError
from mslt.options import Plot
from mslt.phrases import choose

# What a forest plot can show: by default, the first that the table has.
FORESTS = ("hazard-ratios", "odds-ratios", "coefficients")
# The other kinds show whichever measure or contrast is asked for.
_HEEDS = {
    "survivors": ("until", "by_birth"),
    "transitions": ("measure", "until", "level"),
    "forest": ("measure", "level"),
    "observed-expected": (),
    "pyramid": ("project", "steps", "last_ratio", "born_in"),
    "smoothed": (),
    "diagram": ("until",),
    "durations": ("measure", "until", "combine"),
    "decomposition": (
        "contrast",
        "versus",
        "decompose",
        "split",
        "at",
        "until",
        "combine",
        "level",
    ),
}


def check(kind: str, asked: Mapping[str, Any], along: str | None) -> None:
    """Refuse an unknown kind, and any flag that the plot would ignore."""
    choose("--plot", kind, get_args(Plot))
    if along is not None and kind not in ("trend", "ranking"):
        refuse_others(["along"], (), f"--plot {kind}")
    if kind == "forest" and "measure" in asked:
        choose("For --plot forest, --measure", asked["measure"], FORESTS)
    default = "projection" if kind == "pyramid" else "expectancy"
    for name, value in asked.items():
        heeded = name in _HEEDS[kind] if kind in _HEEDS else name not in ("decompose", "split")
        if not heeded and (name, str(value)) != ("measure", default):
            refuse_others([name], (), f"--plot {kind}")
    if kind == "decomposition" and "contrast" not in asked:
        raise MsltError(
            "--plot decomposition needs two groups, as in --contrast sex=f --versus sex=m."
        )
