"""Checking a formula before formulaic, which would run any Python in it, sees the data."""

import ast
import re
from dataclasses import dataclass, field

import formulaic

from mslt import limits
from mslt.errors import MsltError
from mslt.models.transforms import FUNCTIONS
from mslt.phrases import listing

HIGHEST_POWER = 10
_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.USub, ast.UAdd),
    *(ast.BitAnd, ast.BitOr, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


@dataclass(frozen=True)
class Syntax:
    """A formula that is safe to evaluate.

    `dummies` are the variables that stand alone in `C(...)`, and so are categories even if numbers.
    `grouped` are those anywhere inside it.
    """

    text: str
    variables: tuple[str, ...]
    dummies: frozenset[str]
    grouped: frozenset[str]


def check(formula: str) -> Syntax:
    """Parse the right-hand side of a formula, and refuse all but arithmetic and known functions."""
    limits.check("formula characters", len(formula))
    # R users write powers with ^.
    text = re.sub(f"({_QUOTED})|\\^", lambda m: m[1] or "**", formula.strip().removeprefix("~"))
    _check_outline(formula, text)
    try:
        terms = list(formulaic.Formula(text.strip() or "1"))
    except Exception as error:
        reason = str(error).split("\n")[0]
        raise _refusal(formula, f"cannot be read ({reason}). Write terms like age + sex") from None
    found = _Checker(formula)
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            found.variables[factor.expr] = None
        elif factor.eval_method.value == "python":
            found.check(factor.expr)
    kinds = frozenset(found.dummies), frozenset(found.grouped)
    return Syntax(text.strip() or "1", tuple(found.variables), *kinds)


def quoted(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if name.isidentifier() else f"`{name}`"


def _check_outline(formula: str, text: str) -> None:
    """Check the operators outside function calls, before formulaic expands them."""
    outline, depth, inside = "", 0, None
    bare = re.sub(_QUOTED, "x", text)
    for place, letter in enumerate(bare):
        if letter in "({":
            is_call = letter == "{" or re.search(r"\w$", bare[:place])
            inside = depth if inside is None and is_call else inside
            depth += 1
        outline += letter if inside is None else "x"
        if letter in ")}":
            depth -= 1
            inside = None if inside == depth else inside
    if "~" in outline or "|" in outline:
        raise _refusal(formula, "has ~ or |. Give only the terms, as in age + sex")
    if re.search(r"\w\s*\*\*", outline):
        raise _refusal(formula, "raises a term to a power, which would ignore it. Write I(age**2)")
    powers = re.findall(r"\*\*\s*(\d*)", outline)
    if powers not in ([], ["2"], ["3"]) or outline.count("*") + outline.count("):(") > 12:
        raise _refusal(formula, "has too many interactions. Write out those that matter, as a:b")


def _refusal(formula: str, problem: str) -> MsltError:
    return MsltError(f"The formula {formula!r} {problem}.")


@dataclass
class _Checker:
    formula: str
    variables: dict[str, None] = field(default_factory=dict)
    dummies: set[str] = field(default_factory=set)
    grouped: set[str] = field(default_factory=set)

    def check(self, expression: str) -> None:
        self.quoted = re.findall(r"`([^`]*)`", expression)
        numbered = iter(range(len(self.quoted)))
        plain = re.sub(r"`[^`]*`", lambda _: f"_quoted_{next(numbered)}", expression)
        try:
            self._visit(ast.parse(plain.strip(), mode="eval").body)
        except (SyntaxError, RecursionError):
            raise _refusal(self.formula, f"cannot be read at {expression}") from None

    def _name(self, node: ast.Name) -> str:
        match = re.fullmatch(r"_quoted_(\d+)", node.id)
        return self.quoted[int(match[1])] if match and int(match[1]) < len(self.quoted) else node.id

    def _visit(self, node: ast.expr, text_allowed: bool = False) -> None:
        match node:
            case ast.Name():
                self.variables[self._name(node)] = None
            case ast.Constant(value=int() | float()):
                pass
            case ast.Constant(value=str()) if text_allowed:
                pass
            case ast.List(elts=items) | ast.Tuple(elts=items) if text_allowed:
                for item in items:
                    self._visit(item)
            case ast.UnaryOp(op, operand) if isinstance(op, _OPERATORS):
                self._visit(operand)
            case ast.BinOp(left, op, right) if isinstance(op, _OPERATORS) and _is_modest(node):
                self._visit(left)
                self._visit(right)
            case ast.Compare(left, [op], [right]) if isinstance(op, _OPERATORS):
                self._visit(left, text_allowed=True)
                self._visit(right, text_allowed=True)
            case ast.Call(ast.Name(name), arguments, keywords) if name in FUNCTIONS and arguments:
                if name == "C" and isinstance(arguments[0], ast.Name):
                    self.dummies.add(self._name(arguments[0]))
                if name == "C":
                    inside = (part for part in ast.walk(node) if isinstance(part, ast.Name))
                    self.grouped.update(map(self._name, inside))
                for argument in arguments:
                    self._visit(argument)
                for keyword in keywords:
                    if keyword.arg not in ("df", "degree", "knots", "ref"):
                        raise _refusal(self.formula, "may name only df, degree, knots and ref")
                    self._visit(keyword.value, text_allowed=True)
            case _:
                raise _refusal(
                    self.formula,
                    f"may not contain {ast.unparse(node)}. Use columns, arithmetic, comparisons "
                    f"and the functions {listing(FUNCTIONS, 20)}",
                )


def _is_modest(node: ast.BinOp) -> bool:
    """Allow a power only of a column, since one of plain integers can fill the memory."""
    if not isinstance(node.op, ast.Pow):
        return True
    names = [part for part in ast.walk(node.left) if isinstance(part, ast.Name)]
    exponent = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
    return (
        any(name.id not in FUNCTIONS for name in names)
        and isinstance(exponent, ast.Constant)
        and isinstance(exponent.value, int | float)
        and exponent.value <= HIGHEST_POWER
    )
