"""Write commands.md and api.md from the declared options and the docstrings."""

import inspect
from collections import Counter
from pathlib import Path

import mslt
from mslt.cli import app
from mslt.model import Model

MADE = "<!-- Written by docs/make_reference.py -->\n"
CLASSES = {"LifeTable": mslt.LifeTable, "Model": Model}


def flag_row(name, option):
    name = " ".join([name, "|".join(option.form.choices)]).strip().replace("|", r"\|")
    meaning = option.help.replace("|", r"\|").replace("*", r"\*")
    return f"| `{name}` | {meaning}{' Required.' * option.is_required} |"


def flag_groups(entry):
    groups = {"": [flag_row("FILE", entry.file)] if entry.file else []}
    for option in (option for option in entry.flags if option.is_shown):
        groups.setdefault(option.section, []).append(flag_row(option.flag, option))
    return groups


def link(title):
    return f"[{title.lower()}](#{title.lower().replace(',', '').replace(' ', '-')})"


def table(rows):
    return "\n".join(["| Flag | Meaning |", "| --- | --- |", *rows])


def command_page():
    entries = app.listed()
    groups = {name: flag_groups(entry) for name, entry in entries.items()}
    # A section is given once, as most commands have it. A command that differs lists its own.
    uses = Counter((t, tuple(rows)) for own in groups.values() for t, rows in own.items() if t)
    longest_first = sorted(uses.items(), key=lambda use: (use[1] > 1, len(use[0][1])))
    shared = {title: rows for (title, rows), _ in longest_first}
    parts = [
        "# Commands",
        "Results go to standard output, and notes and progress to standard error. Bad input or a "
        "failed write exits with status 2, a lack of memory with 3, and Ctrl-C with 130. `mslt "
        "COMMAND --help` prints a command's flags. A flag that does nothing in a run gets a "
        "warning, or a note if the data gave it nothing to act on.",
    ]
    for name, own in groups.items():
        common = [title for title, rows in own.items() if title and set(rows) >= set(shared[title])]
        rows = [
            row
            for title, rows in own.items()
            for row in rows
            if title not in common or row not in shared[title]
        ]
        links = "; ".join(map(link, common))
        parts += [f"## mslt {name}", entries[name].summary, table(rows), f"Shared flags: {links}."]
    for title in sorted(shared):
        parts += [f"## {title}", table(shared[title])]
    return MADE + "\n\n".join(parts) + "\n"


def entry(name, thing):
    call = ""
    if inspect.isfunction(thing):
        parameters = [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]
        plain = [p.replace(annotation=inspect.Parameter.empty) for p in parameters]
        call = f"`{name}{inspect.Signature(plain)}`\n\n"
    summary, _, rest = inspect.getdoc(thing).partition("\n\n")
    return f"### {name}\n\n{call}{summary}" + (f"\n\n```text\n{rest}\n```" if rest else "")


def api_page():
    parts = [
        "# Python",
        "These are all the public names. Data may be a path, or a pandas, polars or Arrow frame. "
        "Keyword arguments have the names of the [flags](commands.md).",
        "## Functions and errors",
    ]
    names = [name for name in mslt.__all__ if name not in (*CLASSES, "datasets")]
    parts += [entry(f"mslt.{name}", getattr(mslt, name)) for name in names]
    parts += [
        entry(f"mslt.datasets.{name}", getattr(mslt.datasets, name))
        for name in mslt.datasets.__all__
    ]
    for title, kind in CLASSES.items():
        parts += [f"## {title}", inspect.getdoc(kind)]
        members = [name for name in dir(kind) if not name.startswith("_")]
        parts += [entry(f"{title}.{name}", getattr(kind, name)) for name in members]

    return MADE + "\n\n".join(parts) + "\n"


def pages():
    return {"commands.md": command_page(), "api.md": api_page()}


if __name__ == "__main__":
    for file, content in pages().items():
        (Path(__file__).parent / file).write_text(content, encoding="utf-8")
