"""Write commands.md, options.md and api.md from the declared options and the docstrings."""

import inspect
import re
from collections import defaultdict
from pathlib import Path
from statistics import mode

import mslt
from mslt.cli import app
from mslt.commands import METHODS

MADE = "<!-- Written by docs/make_reference.py -->\n"
NO_SECTION = "Tables and their data"
FIRST_SECTIONS = (NO_SECTION, "What to report", "Output", "Reading files")
CLASSES = {"LifeTable": mslt.LifeTable, "Model": mslt.Model}
# The help of an option that repeats another for a second file.
REPEATED = re.compile(r"As --[a-z-]+, (for the --[a-z]+ file\.)")


def shown(entry):
    return [option for option in entry.flags if option.is_shown]


def item(name, meaning):
    return f"- `{name}`: " + meaning.replace("*", r"\*")


def described(option, meaning=None):
    name = " ".join([option.flag, "|".join(option.form.choices)]).strip()
    return item(name, (meaning or option.help) + " Required." * option.is_required)


def link(title):
    return f"[{title.lower()}](options.md#{title.lower().replace(',', '').replace(' ', '-')})"


def shared_options(entries):
    """Return, by section, the options that several commands describe in the same words."""
    uses = defaultdict(list)
    for entry in entries.values():
        for option in shown(entry):
            uses[option.flag, option.help].append(option)
    sections = defaultdict(list)
    for same in (same for same in uses.values() if len(same) > 1):
        sections[mode(option.section for option in same) or NO_SECTION].append(same[0])
    return {title: sections[title] for title in dict.fromkeys([*FIRST_SECTIONS, *sorted(sections)])}


def identities(options):
    return {(option.flag, option.help) for option in options}


def whole_sections(entry, sections):
    own = identities(shown(entry))
    return [title for title, options in sections.items() if identities(options) <= own]


def own_words(option, sections):
    """Return what a command's help adds to the shared help of that flag, or all of it."""
    for other in (other for options in sections.values() for other in options):
        if other.flag == option.flag and option.help.startswith(other.help):
            return "As shared." + option.help.removeprefix(other.help)
    return option.help


def command_page(entries, sections):
    reporting = [entry for name, entry in entries.items() if name not in ("compare", "inspect")]
    always = set.intersection(*(identities(shown(entry)) for entry in reporting))
    usual = [title for title, options in sections.items() if identities(options) <= always]
    others = always - identities(option for title in usual for option in sections[title])
    listed = [*map(link, usual), *(f"`{flag}`" for flag, _ in sorted(others))]
    everywhere = identities(option for options in sections.values() for option in options)
    parts = [
        "# Commands",
        "Each command has its own flags here, and names the [shared ones](options.md) that it "
        f"takes. All but `compare` and `inspect` also take {'; '.join(listed)}.",
    ]
    for name, entry in entries.items():
        whole = whole_sections(entry, sections)
        covered = always | identities(option for title in whole for option in sections[title])
        rest = [option for option in shown(entry) if not identities([option]) <= covered]
        shared = [option for option in rest if identities([option]) <= everywhere]
        own = [item("FILE", entry.file.help)] if entry.file else []
        own += [described(each, own_words(each, sections)) for each in rest if each not in shared]
        names = [f"`{option.flag}`" for option in shared]
        names += [link(title) for title in whole if title not in usual]
        parts += [f"## mslt {name}", entry.summary, "\n".join(own)]
        parts += [f"Shared: {', '.join(names)}."] if names else []
    return parts


def option_page(sections):
    parts = [
        "# Shared options",
        "[Commands](commands.md) says which command takes which. A flag that does nothing in a run "
        "gets a warning, or a note if the data have no case for it. Results go to standard output, "
        "and notes to standard error. Put double quotes around a value with a comma or a symbol, "
        "so that every shell passes it unchanged.",
    ]
    for title, options in sections.items():
        repeats = [option for option in options if REPEATED.fullmatch(option.help)]
        items = [described(option) for option in options if option not in repeats]
        if repeats:
            flags = "`, `".join(option.flag for option in repeats)
            items += [item(flags, f"Reading flags {REPEATED.fullmatch(repeats[0].help)[1]}")]
        parts += [f"## {title}", "\n".join(items)]
    return parts


def member(name, thing, command=None):
    """Describe a name in one item. Its arguments are described with the flags."""
    if inspect.isfunction(thing):
        parameters = [
            each.replace(annotation=inspect.Parameter.empty)
            for each in inspect.signature(thing).parameters.values()
            if each.name != "self" and not (command and each.kind != each.POSITIONAL_OR_KEYWORD)
        ]
        name += str(inspect.Signature(parameters))
    if command:
        return f"- `{name[:-1]}, ...)`: As [`mslt {command}`](commands.md#mslt-{command})."
    text = re.sub(r"(?s)\nParameters\n-+\n.*?(?=\nReturns\n|\Z)", "", inspect.getdoc(thing))
    text = re.sub(r"\nReturns\n-+\n(.*)", r"\nResult: \1.", text)
    return f"- `{name}`: " + " ".join(re.sub(r"^Return (.)", lambda m: m[1].upper(), text).split())


def api_page():
    commands = {method.function[1]: method.name for method in METHODS.values()}
    names = [name for name in mslt.__all__ if name not in (*CLASSES, "datasets")]
    functions = [member(f"mslt.{name}", getattr(mslt, name), commands.get(name)) for name in names]
    functions += [
        member(f"mslt.datasets.{name}", getattr(mslt.datasets, name))
        for name in mslt.datasets.__all__
    ]
    parts = [
        "# Python",
        "These are all the public names. Data may be a path, or a pandas, polars or Arrow frame. "
        "Keyword arguments are the [flags](options.md), with `_` for `-`; `help(function)` gives "
        "their types and defaults. A `fit_` function returns a `Model`, whose `life_table` takes "
        "the flags for tables; the other methods return a `LifeTable`.",
        "## Functions, models and errors",
        "\n".join(functions),
    ]
    for title, kind in CLASSES.items():
        members = [member(name, getattr(kind, name)) for name in dir(kind) if name[0] != "_"]
        parts += [f"## {title}", inspect.getdoc(kind), "\n".join(members)]
    return parts


def pages():
    entries = app.listed()
    sections = shared_options(entries)
    made = {
        "commands.md": command_page(entries, sections),
        "options.md": option_page(sections),
        "api.md": api_page(),
    }
    return {file: MADE + "\n\n".join(parts) + "\n" for file, parts in made.items()}


if __name__ == "__main__":
    for file, content in pages().items():
        (Path(__file__).parent / file).write_text(content, encoding="utf-8")
