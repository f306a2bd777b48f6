"""A summary as Markdown or LaTeX. No label is ever read as markup."""

import re

from mslt.phrases import printable
from mslt.report import text
from mslt.report.labels import heading
from mslt.report.summary import Summary

# A longer table cannot float on one page.
MOST_FLOATING = 40
_MARKDOWN = re.compile(r"[\\`*_{}\[\]<>|#$~^&@]|:(?=\S)|(?<=www)\.")
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: "{" + sign + "}" for sign in "[]*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
}


def markdown(summary: Summary) -> str:
    """Return a pipe table, with its caption under it as pandoc takes one."""
    columns = [
        text.TextColumn(_md(heading(each.name)).ljust(3), list(map(_md, each.cells)), each.numeric)
        for each in summary.without_age().columns()
    ]
    head, *body = text.aligned(columns)
    rule = [
        "-" * (len(name) - 1) + ":" if column.numeric else ":" + "-" * (len(name) - 1)
        for name, column in zip(head, columns, strict=True)
    ]
    lines = [f"| {' | '.join(row)} |" for row in (head, rule, *body)]
    return "\n".join([*lines, "", f"Table: {_md(printable(summary.legend))}", ""])


def latex(summary: Summary) -> str:
    """Return a table for the package booktabs; a long one needs longtable too."""
    columns = [
        text.TextColumn(
            _tex(heading(each.name)),
            [_tex(cell).replace("-", "$-$") if each.numeric else _tex(cell) for cell in each.cells],
            each.numeric,
        )
        for each in summary.without_age().columns()
    ]
    head, *body = (" & ".join(row) + r" \\" for row in text.aligned(columns))
    shape = "{" + "".join("r" if column.numeric else "l" for column in columns) + "}"
    caption, top = (
        rf"\caption{{{_tex(printable(summary.legend))}}}",
        [r"\toprule", head, r"\midrule"],
    )
    if len(body) > MOST_FLOATING:
        lines = [r"% Needs \usepackage{booktabs,longtable}", r"\begin{longtable}" + shape]
        lines += [caption + r" \\", *top, r"\endfirsthead", *top, r"\endhead", *body]
        lines += [r"\bottomrule", r"\end{longtable}"]
    else:
        lines = [r"% Needs \usepackage{booktabs}", r"\begin{table}", r"\centering", caption]
        lines += [r"\begin{tabular}" + shape, *top, *body]
        lines += [r"\bottomrule", r"\end{tabular}", r"\end{table}"]
    return "\n".join([*lines, ""])


def _md(words: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", words)


def _tex(words: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(letter, letter) for letter in words))
