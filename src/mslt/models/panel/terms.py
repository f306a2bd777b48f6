"""What a panel's formula names: age, the terms that the model supplies, and covariates."""

from dataclasses import dataclass
from functools import partial

from mslt.errors import MsltError
from mslt.io.sheet import Sheet
from mslt.models import syntax
from mslt.models.formula import means_age
from mslt.models.panel.steps import DURATION, ORIGIN


@dataclass(frozen=True)
class Terms:
    """A formula, with `origin` if it is pooled, and the names that it and the mix's formula use.

    `formulas` say which covariates are categories.
    """

    formula: str | None
    formulas: tuple[str, ...]
    age_names: tuple[str, ...]
    covariates: tuple[str, ...]
    has_duration: bool


def read_terms(
    sheet: Sheet,
    formula: str | None,
    radix_formula: str | None,
    by: list[str],
    age: str,
    pooled: bool,
) -> Terms:
    """Sort out the variables. Without a formula, the groups of `by` are the covariates."""
    if formula is not None:
        variables = syntax.check(formula).variables
        formula = formula.strip().removeprefix("~").strip() or "1"
        if pooled and ORIGIN not in variables:
            formula = f"{ORIGIN} + {formula}"
        if not pooled and ORIGIN in variables and not sheet.has(ORIGIN):
            raise MsltError("The term origin needs --pooled: each origin has its own model.")
    formulas = [formula or " + ".join(["1", *(f"C(`{name}`)" for name in by)])]
    own = syntax.check(formulas[0]).variables
    has_duration = formula is not None and DURATION in own
    supplied = [ORIGIN] * pooled + [DURATION] * has_duration
    others = () if radix_formula is None else syntax.check(radix_formula).variables
    if set(others) & set(supplied):
        raise MsltError(
            "The starting mix cannot depend on origin or duration. Give --radix-formula."
        )

    is_age = partial(means_age, sheet, age)
    names = [name for name in dict.fromkeys([*own, *others]) if name not in supplied]
    ages = [name for name in names if is_age(name)]
    covariates = tuple(name for name in names if name not in ages)
    if formula is None and set(own) & set(ages):
        raise MsltError("--by cannot name the age: every table runs over all ages.")
    if formula is None and set(covariates) - set(own):
        raise MsltError("Without --formula, --radix-formula may name only age and --by columns.")
    if formula is not None and not set(ages) & set(own):
        sheet.note("The formula has no age term, so probabilities are the same at every age.")
    age_names = dict.fromkeys([*ages, *(name for name in ("age", age) if is_age(name))])
    return Terms(
        formula,
        (*formulas, *filter(None, [radix_formula])),
        tuple(age_names),
        covariates,
        has_duration,
    )
