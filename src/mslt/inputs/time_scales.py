"""How formulas depend on a variable that advances with time: where they jump, and if they curve."""

import ast
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import formulaic
import numpy as np

from mslt import limits
from mslt.arrays import AGE_TOLERANCE, Floats
from mslt.errors import MsltError
from mslt.inputs import syntax
from mslt.phrases import number

# Wider than any lifetime in years or months, so such ages are in days or are not ages.
WIDEST_SPAN = 2_000
# Towards a point where a term has no slope, as log(duration) at 0, pieces shrink by halves.
GRADED = 0.5 ** np.arange(-2, 22)


@dataclass
class Dependence:
    """What some formulas do with one time scale, which they may call by several `names`.

    Attributes
    ----------
    jumps, periods
        The values at which a term may jump or bend; and the numbers at whose multiples it may.
    is_curved
        Whether some term changes between those values too.
    is_bent
        Whether some term may be other than a straight line there.
    is_steep
        Whether some term may be infinitely steep at 0.
    """

    names: Collection[str]
    jumps: set[float] = field(default_factory=set)
    periods: set[float] = field(default_factory=set)
    is_curved: bool = False
    is_bent: bool = False
    is_steep: bool = False

    @classmethod
    def of(cls, formulas: Iterable[str], names: Collection[str]) -> "Dependence":
        found = cls(names)
        for checked in map(syntax.check, formulas):
            factors = {f for term in formulaic.Formula(checked.text) for f in term.factors}
            for factor in factors:
                tree = ast.parse(factor.expr.strip(), mode="eval").body
                for node in (each for each in ast.walk(tree) if isinstance(each, ast.Name)):
                    node.id = checked.restore(node.id).strip("`")
                found._visit(tree)
        return found

    @property
    def is_used(self) -> bool:
        return bool(self.is_curved or self.jumps or self.periods)

    def cuts(self, low: float, high: float) -> Floats:
        """Return the values, strictly between two, at which to cut time."""
        found = [np.array([*self.jumps]), GRADED[: len(GRADED) * self.is_steep]]
        for period in self.periods:
            limits.check("ages", int((high - low) / period))
            found.append(period * np.arange(np.ceil(low / period), high / period))
        values = np.unique(np.concatenate(found).round(9))
        return values[(values > low + AGE_TOLERANCE) & (values < high - AGE_TOLERANCE)]

    def _visit(self, node: ast.expr) -> None:
        if not any(self._is_time(each) for each in ast.walk(node)):
            return
        match node:
            case ast.Compare(a, _, [b]) | ast.Compare(b, _, [a]) if self._is_time(a) and (
                (value := _constant(b)) is not None
            ):
                self.jumps.add(value)
                return
            case ast.BinOp(a, ast.FloorDiv(), b) if self._is_time(a) and (value := _constant(b)):
                self.periods.add(abs(value))
                return
            case ast.Call(ast.Name("C"), [a, *_]) if self._is_time(a):
                self.periods.add(1.0)
                return
            case ast.Name():
                self.is_curved = True
            case (
                ast.Compare()
                | ast.BinOp(op=ast.FloorDiv() | ast.Mod())
                | ast.Call(ast.Name("abs" | "min" | "max"))
            ):
                self.periods.add(1.0)
                self.jumps |= {v for each in ast.walk(node) if (v := _constant(each)) is not None}
            case ast.Call(ast.Name("log" | "sqrt")):
                self.is_steep = True
            case ast.BinOp(_, ast.Pow(), power):
                self.is_steep |= not isinstance(getattr(power, "value", None), int)
        match node:
            case ast.Call(ast.Name(name)):
                self.is_bent |= name not in ("I", "center", "scale")
            case ast.BinOp(op=ast.Pow() | ast.Mult() | ast.Div()):
                self.is_bent = True
        for child in ast.iter_child_nodes(node):
            if isinstance(child, ast.expr):
                self._visit(child)

    def _is_time(self, node: ast.AST) -> bool:
        return isinstance(node, ast.Name) and node.id in self.names


def break_ages(formulas: Iterable[str], low: float, high: float) -> Floats:
    """Return the ages, or calendar times, strictly between two at which a rate might jump or bend.

    They are the whole years, and any number in a formula, such as the one in `I(age >= 62.5)`.
    """
    if high - low > WIDEST_SPAN:
        raise MsltError(
            f"Ages run from {number(low)} to {number(high)}. Give their unit with --time-unit, or "
            "list any code for a missing age in --missing."
        )
    named = [float(text) for formula in formulas for text in re.findall(r"\d*\.\d+", formula)]
    ages = np.union1d(np.arange(np.ceil(low), high), named)
    return ages[(ages > low + AGE_TOLERANCE) & (ages < high - AGE_TOLERANCE)]


def is_abrupt(formulas: Iterable[str], names: Collection[str]) -> bool:
    """Say whether a rate might jump or bend in one of some variables."""
    return any(not syntax.check(formula).abrupt.isdisjoint(names) for formula in formulas)


def _constant(node: ast.AST) -> float | None:
    """Return the value of a number or a fraction, such as 1/12."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return float(value)
        case ast.BinOp(left, ast.Div(), right):
            top, bottom = _constant(left), _constant(right)
            return top / bottom if top is not None and bottom else None
    return None
