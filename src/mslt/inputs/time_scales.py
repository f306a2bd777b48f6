"""How formulas depend on a variable that advances with time: where they jump, and if they curve."""

import ast
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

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
WHOLE_YEARS = (1.0, 0.0)


@dataclass
class Dependence:
    """What some formulas do with one time scale, which they may call by several `names`.

    Attributes
    ----------
    jumps
        The values at which a term may jump or bend.
    periods
        Series of such values, each as the distance between them and one of them.
    is_curved
        Whether some term changes between those values too.
    is_bent
        Whether some term may be other than a straight line there.
    is_steep
        Whether some term may be infinitely steep at 0.
    """

    names: Collection[str]
    jumps: set[float] = field(default_factory=set)
    periods: set[tuple[float, float]] = field(default_factory=set)
    is_curved: bool = False
    is_bent: bool = False
    is_steep: bool = False

    @classmethod
    def of(cls, formulas: Iterable[str], names: Collection[str]) -> "Dependence":
        found = cls(names)
        for formula in formulas:
            for factor in syntax.check(formula).factors:
                found._visit(factor)
        return found

    @property
    def is_used(self) -> bool:
        return bool(self.is_curved or self.jumps or self.periods)

    def cuts(self, low: float, high: float) -> Floats:
        """Return the values, strictly between two, at which to cut time."""
        found = [np.array([*self.jumps]), GRADED[: len(GRADED) * self.is_steep]]
        for period, one in self.periods:
            limits.check("ages", int((high - low) / period))
            first, last = (low - one) / period, (high - one) / period
            found.append(one + period * np.arange(np.ceil(first), last))
        values = np.unique(np.concatenate(found).round(9))
        return values[(values > low + AGE_TOLERANCE) & (values < high - AGE_TOLERANCE)]

    def years(self, low: float, high: float) -> Floats:
        """Return the whole years and the jumps, strictly between two values."""
        check_span(low, high)
        return replace(self, periods={*self.periods, WHOLE_YEARS}, is_steep=False).cuts(low, high)

    def _visit(self, node: ast.expr) -> None:
        if not any(self._is_time(each) for each in ast.walk(node)):
            return
        match node:
            case ast.Compare(a, _, [b]) if self._add_crossing(a, b):
                return
            case ast.BinOp(a, ast.FloorDiv(), b) if self._add_multiples(a, b):
                return
            case ast.Call(ast.Name("C"), [a, *_]) if self._is_time(a):
                self.periods.add(WHOLE_YEARS)
                return
            case ast.Name():
                self.is_curved = True
            case ast.BinOp(a, ast.Mod(), b) if self._add_multiples(a, b):
                pass
            case ast.Call(ast.Name("min" | "max"), [a, b]) if self._add_crossing(a, b):
                pass
            case ast.Call(ast.Name("abs"), [a]) if self._add_crossing(a, ast.Constant(0)):
                pass
            case (
                ast.Compare()
                | ast.BinOp(op=ast.FloorDiv() | ast.Mod())
                | ast.Call(ast.Name("abs" | "min" | "max"))
            ):
                # The place is not known. These are the likely ones.
                self.periods.add(WHOLE_YEARS)
                self.jumps |= {v for e in ast.walk(node) if (v := self._constant(e)) is not None}
            case ast.Call(ast.Name("bs"), [a, *_], given) if "degree" in {k.arg for k in given}:
                for knots in (each.value for each in given if each.arg == "knots"):
                    for knot in getattr(knots, "elts", ()):
                        self._add_crossing(a, knot)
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

    def _add_crossing(self, a: ast.expr, b: ast.expr) -> bool:
        """Record where two sides are equal, if both are straight lines in time."""
        line = self._line(ast.BinOp(a, ast.Sub(), b))
        if line is None or not line[0]:
            return False
        self.jumps.add(-line[1] / line[0])
        return True

    def _add_multiples(self, a: ast.expr, b: ast.expr) -> bool:
        """Record where `a` is a multiple of `b`, if they are a straight line and a number."""
        line, divisor = self._line(a), self._constant(b)
        if line is None or not line[0] or not divisor:
            return False
        self.periods.add((abs(divisor / line[0]), -line[1] / line[0]))
        return True

    def _line(self, node: ast.AST) -> tuple[float, float] | None:
        """Return the slope and intercept of a straight line in time, such as (year - 2000) / 10."""
        match node:
            case ast.Name() if self._is_time(node):
                return 1.0, 0.0
            case ast.Constant(value=int() | float() as value):
                return 0.0, float(value)
            case ast.Call(ast.Name("I"), [inner]) | ast.UnaryOp(ast.UAdd(), inner):
                return self._line(inner)
            case ast.UnaryOp(ast.USub(), inner):
                return self._line(ast.BinOp(ast.Constant(0), ast.Sub(), inner))
            case ast.BinOp(left, op, right) if (a := self._line(left)) and (b := self._line(right)):
                match op:
                    case ast.Add():
                        return a[0] + b[0], a[1] + b[1]
                    case ast.Sub():
                        return a[0] - b[0], a[1] - b[1]
                    case ast.Mult() if not (a[0] and b[0]):
                        return a[0] * b[1] + a[1] * b[0], a[1] * b[1]
                    case ast.Div() if b[1] and not b[0]:
                        return a[0] / b[1], a[1] / b[1]
        return None

    def _constant(self, node: ast.AST) -> float | None:
        line = self._line(node)
        return None if line is None or line[0] else line[1]

    def _is_time(self, node: ast.AST) -> bool:
        return isinstance(node, ast.Name) and node.id in self.names


def check_span(low: float, high: float) -> None:
    if high - low > WIDEST_SPAN:
        raise MsltError(
            f"Ages run from {number(low)} to {number(high)}. Give their unit with --time-unit, or "
            "list any code for a missing age in --missing."
        )
