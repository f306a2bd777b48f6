"""Flags for the sample design, the intervals and the starting mix of models of panels."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

from mslt.cli import model_flags
from mslt.errors import MsltError

Average = Annotated[
    bool,
    Parameter(
        help="Average each profile's table over the sample's values of the covariates that it "
        "leaves out, instead of holding them at their means."
    ),
]
RadixAges = Annotated[
    str | None,
    Parameter(help="Ages to pool for an observed starting mix, as in 50:54. Default: the first."),
]
RadixFormula = Annotated[
    str | None,
    Parameter(help="Model the starting mix on these terms. --radix modelled takes --formula's."),
]


@Parameter(name="*", group=Group("Sample design and intervals", sort_key=0))
@dataclass(frozen=True)
class Intervals:
    """How the sample was drawn, and how intervals are found.

    Parameters
    ----------
    frequency
        The column that says how many observations each row stands for. Unlike --weight, it
        narrows intervals.
    interval
        normal (default): draws from a covariance clustered by person or cluster. bootstrap: refit
        on resampled people, or clusters within strata. bayes: posterior draws.
    replicate_weights
        The survey's own replicate weights: columns, as in 'rep*', or a file with a row per person.
    replicate_scale
        For jackknife or Fay weights: the multiplier of their sum of squares in a variance.
    """

    weight: model_flags.Weight = None
    strata: model_flags.Strata = None
    cluster: model_flags.Cluster = None
    frequency: str | None = None
    interval: Literal["normal", "bootstrap", "bayes"] | None = None
    replicate_weights: str | None = None
    replicate_scale: float | None = None

    def keywords(self) -> dict[str, Any]:
        return asdict(self)


DEFAULTS = Intervals()


def mix_formula(
    radix_formula: str | None, radix: str | None, formula: str | None, radix_ages: str | None = None
) -> str | None:
    """Return the formula of the starting mix: `--radix modelled` alone takes the model's own."""
    kind = (radix or ("modelled" if radix_formula else "observed")).strip().casefold()
    is_modelled = kind in ("modelled", "modeled")
    if radix_formula and not is_modelled:
        raise MsltError(f"--radix-formula does not apply to --radix {radix}. Leave one out.")
    if radix_ages and kind != "observed":
        raise MsltError("--radix-ages applies only to an observed starting mix. Leave it out.")
    return (radix_formula or formula or "age") if is_modelled else None
