"""Checking a formula before formulaic, which would run any Python in it, sees the data.

Quoted names and texts are swapped for plain identifiers first. What formulaic parses, and splices
into code of its own, then has no quotation marks that it could read differently from this check.
"""

import ast
import keyword
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import formulaic

from mslt import limits
from mslt.errors import MsltError
from mslt.inputs.transforms import FUNCTIONS, LEARNING
from mslt.phrases import listing

HIGHEST_POWER = 10
MOST_TERMS = 4096
KEYWORDS = ("df", "degree", "knots", "ref")
_QUOTED = r"`[^`]+`|'[^']*'|\"[^\"]*\""
_ALIAS = r"_quoted_\d+_"
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.USub, ast.UAdd),
    *(ast.BitAnd, ast.BitOr, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


@dataclass(frozen=True)
class Syntax:
    """A formula that is safe to evaluate.

    Attributes
    ----------
    text, parsed
        What formulaic reads, with an alias for each quoted name or text; and its `Formula`.
    aliases
        What each stands for, with its quotation marks.
    dummies
        The variables that stand alone in `C(...)`, and so are categories even if numbers.
    grouped
        The variables anywhere inside `C(...)`.
    terms
        The variables of each term.
    factors
        The syntax tree of each factor, with the columns' own names.
    """

    text: str
    parsed: Any
    aliases: Mapping[str, str]
    variables: tuple[str, ...]
    dummies: frozenset[str]
    grouped: frozenset[str]
    terms: tuple[frozenset[str], ...]
    factors: tuple[ast.expr, ...]

    def restore(self, text: str) -> str:
        """Put back what the aliases stand for."""
        return _restore(text, self.aliases)


@lru_cache(maxsize=256)
def check(formula: str) -> Syntax:
    """Parse the right-hand side of a formula, and refuse all but arithmetic and known functions."""
    limits.check("formula characters", len(formula))
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        return f" {aliases.setdefault(match[0], f'_quoted_{len(aliases)}_')} "

    text = " ".join(re.sub(_QUOTED, alias, formula).split()).removeprefix("~").strip() or "1"
    if stray := re.search(r"[^\w +\-*/%&|<>=!^~(){}\[\],.:]", text) or re.search(_ALIAS, formula):
        raise _refusal(formula, f"may not contain {stray[0]} there. Put odd names in `backticks`")
    # R users write powers with ^.
    text = text.replace("^", "**")
    _check_outline(formula, text)
    try:
        parsed = formulaic.Formula(text)
        terms = list(parsed)
    except Exception as error:
        reason = str(error).split("\n")[0].rstrip(".")
        raise _refusal(formula, f"cannot be read ({reason}). Write terms like age + sex") from None
    spelt = {short: full for full, short in aliases.items()}
    parts = [_Checker(formula, spelt) for _ in terms]
    for term, found in zip(terms, parts, strict=True):
        for factor in term.factors:
            if factor.eval_method.value == "lookup":
                found.factors.append(ast.Name(found.variable(factor.expr)))
            elif factor.eval_method.value == "python":
                found.check(factor.expr)
    return Syntax(
        text,
        parsed,
        spelt,
        tuple(dict.fromkeys(name for found in parts for name in found.variables)),
        frozenset(name for found in parts for name in found.dummies),
        frozenset(name for found in parts for name in found.grouped),
        tuple(frozenset(found.variables) for found in parts),
        tuple(tree for found in parts for tree in found.factors),
    )


def quoted(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _restore(text: str, aliases: Mapping[str, str]) -> str:
    return re.sub(_ALIAS, lambda match: aliases.get(match[0], match[0]), text)


def _refusal(formula: str, problem: str) -> MsltError:
    return MsltError(f"The formula {formula!r} {problem}.")


def _check_outline(formula: str, text: str) -> None:
    """Check the operators outside function calls, before formulaic expands them."""
    outline, depth, inside = "", 0, None
    for place, letter in enumerate(text):
        if letter in "({":
            is_call = letter == "{" or re.fullmatch(r"\w", text[place - 1 : place])
            inside = depth if inside is None and is_call else inside
            depth += 1
        outline += letter if inside is None else "x"
        if letter in ")}":
            depth -= 1
            inside = None if inside == depth else inside
    if "~" in outline or "|" in outline:
        raise _refusal(formula, "has ~ or |. Give only the terms, as in age + sex")
    # With every name as x and every product as *, Python can parse what is left.
    outline = re.sub(r"%in%|:|/", "*", outline)
    outline = re.sub(r"[\w.]+", lambda match: match[0] if match[0] in "0123" else "x", outline)
    try:
        size = _most_terms(formula, ast.parse(outline, mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        advice = "Write terms like age + sex, arithmetic inside I(), and odd names in `backticks`"
        raise _refusal(formula, f"cannot be read. {advice}") from None
    if size > MOST_TERMS:
        raise _refusal(formula, "has too many interactions. Write out those that matter, as a:b")


def _most_terms(formula: str, node: ast.expr) -> int:
    """Bound the number of terms that an outline expands to."""
    match node:
        case ast.Name() | ast.Constant():
            return 1
        case ast.UnaryOp(_, operand):
            return _most_terms(formula, operand)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return _most_terms(formula, left) + _most_terms(formula, right)
        case ast.BinOp(left, ast.Mult(), right):
            return (_most_terms(formula, left) + 1) * (_most_terms(formula, right) + 1) - 1
        case ast.BinOp(left, ast.Pow(), right):
            if (size := _most_terms(formula, left)) == 1:
                problem = "raises a term to a power, which would ignore it. Write I(age**2)"
                raise _refusal(formula, problem)
            power = right.value if isinstance(right, ast.Constant) else None
            return min(size**power, MOST_TERMS + 1) if isinstance(power, int) else MOST_TERMS + 1
    raise SyntaxError


@dataclass
class _Checker:
    formula: str
    aliases: dict[str, str]
    variables: dict[str, None] = field(default_factory=dict)
    dummies: set[str] = field(default_factory=set)
    grouped: set[str] = field(default_factory=set)
    factors: list[ast.expr] = field(default_factory=list)
    learning: set[str] = field(default_factory=set)

    def check(self, expression: str) -> None:
        self.learning.clear()
        try:
            tree = ast.parse(expression.strip(), mode="eval").body
            self._visit(tree)
        except (SyntaxError, RecursionError):
            raise self._refusal(f"cannot be read at {expression}") from None
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = _restore(node.id, self.aliases).strip("`")
        self.factors.append(tree)

    def variable(self, name: str) -> str:
        """Record the column that a name or an alias stands for."""
        if self._is_text(name):
            raise self._refusal(f"has the text {name} where a column belongs. Use `backticks`")
        name = self.aliases[name][1:-1] if name in self.aliases else name
        self.variables[name] = None
        return name

    def _refusal(self, problem: str) -> MsltError:
        return _refusal(self.formula, _restore(problem, self.aliases))

    def _is_text(self, name: str) -> bool:
        return not self.aliases.get(name, "`").startswith("`")

    def _is_literal(self, node: ast.expr) -> bool:
        match node:
            case ast.Name(name):
                return self._is_text(name)
            case ast.UnaryOp(ast.USub(), ast.Constant(value)) | ast.Constant(value):
                return isinstance(value, int | float)
            case ast.List(items) | ast.Tuple(items):
                return all(map(self._is_literal, items))
        return False

    def _visit(self, node: ast.expr) -> set[str]:
        """Refuse what is not allowed, and return the variables in what is."""
        match node:
            case ast.Name(name):
                return {self.variable(name)}
            case ast.Constant(value=int() | float()):
                return set()
            case ast.UnaryOp(op, operand) if isinstance(op, _OPERATORS):
                return self._visit(operand)
            case ast.BinOp(left, ast.Pow(), right):
                # A power of plain integers can fill the memory.
                if (used := self._visit(left)) and _is_modest(right):
                    return used
            case ast.BinOp(left, ast.Add(), right) if _is_condition(left) and _is_condition(right):
                raise self._refusal("adds conditions, which would mean `or`. Put each in I()")
            case ast.BinOp(left, op, right) if isinstance(op, _OPERATORS):
                return self._visit(left) | self._visit(right)
            case ast.Compare(left, [op], [right]) if isinstance(op, _OPERATORS):
                is_text = isinstance(right, ast.Name) and self._is_text(right.id)
                return self._visit(left) | (set() if is_text else self._visit(right))
            case ast.Call(ast.Name(name), [_, *_]) if name in FUNCTIONS:
                return self._visit_call(name, node)
        raise self._refusal(
            f"may not contain {ast.unparse(node)}. Use columns (odd names in `backticks`), "
            f"arithmetic, comparisons and the functions {listing(FUNCTIONS, 20)}"
        )

    def _visit_call(self, name: str, call: ast.Call) -> set[str]:
        operands = call.args[: 2 if name in ("min", "max") else 1]
        settings = [*call.args[len(operands) :], *(each.value for each in call.keywords)]
        known = all(each.arg in KEYWORDS for each in call.keywords) and len(call.args) <= 2
        if not (known and all(map(self._is_literal, settings))):
            raise self._refusal(
                f"may give {name}() only plain values after its column, named {listing(KEYWORDS)}"
            )
        if name in LEARNING:
            # formulaic would keep what only one of the two calls has learned.
            if (written := ast.unparse(call)) in self.learning:
                raise self._refusal(f"has {written} twice in one term. Write it once")
            self.learning.add(written)
        used = set[str]().union(*map(self._visit, operands))
        if name == "C":
            self.grouped |= used
            self.dummies |= used if isinstance(operands[0], ast.Name) else set()
        return used


def _is_modest(exponent: ast.expr) -> bool:
    size = exponent.operand if isinstance(exponent, ast.UnaryOp) else exponent
    value = size.value if isinstance(size, ast.Constant) else None
    return isinstance(value, int | float) and value <= HIGHEST_POWER


def _is_condition(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.Mult):
        return _is_condition(node.left) and _is_condition(node.right)
    return isinstance(node, ast.Compare)
