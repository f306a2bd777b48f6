"""Write commands.md and api.md from the program's own help and docstrings."""

import inspect
import pkgutil
from collections import Counter
from pathlib import Path

import mslt
from mslt.cli import app, commands
from mslt.model import Model

MADE = "<!-- Written by docs/make_reference.py -->\n"
OWN_GROUPS = ("Arguments", "Parameters")
CLASSES = {"LifeTable": mslt.LifeTable, "Model": Model}


def flag_row(argument):
    name = argument.name
    if choices := argument.get_choices():
        name += " " + "|".join(sorted(choices))
    meaning = " ".join((argument.parameter.help or "").split())
    default = argument.field_info.default
    if default not in (None, False, inspect.Parameter.empty) and "efault" not in meaning:
        meaning += f" Default: {default}."
    name, meaning = name.replace("|", r"\|"), meaning.replace("|", r"\|").replace("*", r"\*")
    return f"| `{name}` | {meaning} |"


def flag_groups(command):
    groups = {}
    for argument in command.assemble_argument_collection(parse_docstring=True):
        if argument.show and not argument.children:
            title = argument.parameter.group[0].name
            groups.setdefault(None if title in OWN_GROUPS else title, []).append(flag_row(argument))
    return {title: tuple(rows) for title, rows in groups.items()}


def link(title):
    return f"[{title.lower()}](#{title.lower().replace(',', '').replace(' ', '-')})"


def table(rows):
    return "\n".join(["| Flag | Meaning |", "| --- | --- |", *rows])


def command_page():
    program = app.build()
    names = [module.name.replace("_", "-") for module in pkgutil.iter_modules(commands.__path__)]
    groups = {name: flag_groups(program[name]) for name in names}
    uses = Counter(group for own in groups.values() for group in own.items() if group[0])
    shared = {title: rows for (title, rows), count in reversed(uses.most_common()) if count > 1}
    parts = [
        "# Commands",
        "Results go to standard output, and notes and progress to standard error. Bad input exits "
        "with status 2, and Ctrl-C with 130. `mslt COMMAND --help` prints a command's flags.",
    ]
    for name, own in groups.items():
        common = [title for title, rows in own.items() if shared.get(title) == rows]
        links = "; ".join(map(link, common))
        rows = [row for title, rows in own.items() if title not in common for row in rows]
        summary = inspect.getdoc(program[name].default_command).split("\n")[0]
        parts += [f"## mslt {name}", summary, table(rows), f"Shared flags: {links}."]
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
    for kind in sorted(Model.__subclasses__(), key=lambda kind: kind._kind):
        name = f"fit_{kind._kind.replace('-', '_')}(...).life_table"
        parts.append(entry(name, kind.life_table))
    return MADE + "\n\n".join(parts) + "\n"


def pages():
    return {"commands.md": command_page(), "api.md": api_page()}


if __name__ == "__main__":
    for file, content in pages().items():
        (Path(__file__).parent / file).write_text(content, encoding="utf-8")
