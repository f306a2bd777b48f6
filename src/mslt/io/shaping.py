"""From a file's cells to a long table: the layouts that every command recognises, in order."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase

from mslt import options
from mslt.errors import MsltError
from mslt.io import across, clues, indicators, stacking
from mslt.io.sheet import Heading, Sheet
from mslt.phrases import fold, listing


def shaped(sheet: Sheet, roles: Mapping[str, str], selected: Collection[str]) -> Sheet:
    """Apply `--ignore`, `--across`, `--values` and the `roles` of `--column`.

    `selected` are the names in `--where`, whose columns must stay.
    """
    sheet, unfound = _ignoring(with_headings(sheet), sheet.settings.ignore)
    sheet = stacking.stack_blocks(stacking.name_ages(stacking.lift_sections(sheet)))
    sheet, unfound = _ignoring(indicators.split_compound(sheet), unfound)
    sheet = _with_roles(sheet, roles, all_of_them=False)
    kept = [column for name in selected for column in sheet.named(name)]
    sheet = stacking.stack_sexes(across.apply_across(sheet, kept))
    sheet = across.apply_values(indicators.settle_open_ages(sheet))
    sheet = clues.with_actuarial_aside(indicators.spread_indicators(sheet, kept))
    return described(sheet, {**roles, **sheet.roles}, unfound)


def described(sheet: Sheet, roles: Mapping[str, str], ignore: Collection[str]) -> Sheet:
    """Apply `--ignore` and `--column` to a table whose layout is settled."""
    sheet, unfound = _ignoring(sheet, ignore)
    if unfound:
        raise MsltError(
            f"{sheet.name} has no column {unfound[0]!r} (from {sheet.flag('ignore')}). Its columns "
            f"are: {listing(sheet.columns, 30)}. {sheet.pointer()}"
        )
    return _with_roles(sheet, roles, all_of_them=True)


def with_headings(sheet: Sheet) -> Sheet:
    """Number the columns of a source that has no places of its own."""
    if sheet.headings:
        return sheet
    headings = []
    for place, name in enumerate(sheet.columns, 1):
        bare = name.removesuffix(f" (column {place})")
        printed = "" if name == f"column {place}" else bare if bare in sheet.repeated else name
        headings.append(Heading(name, place, printed))
    return replace(sheet, headings=tuple(headings))


def _ignoring(sheet: Sheet, entries: Collection[str]) -> tuple[Sheet, list[str]]:
    """Drop the columns that are named. Also returns the names of none, which may appear later."""
    dropped, unfound = [], []
    for entry in entries:
        # A name may itself hold commas.
        for name in [entry] if sheet.named(entry) else options.names(entry):
            found = sheet.named(name)
            if name in sheet.repeated:
                found = [each.column for each in sheet.headings if each.printed == name]
            if not found and "*" in name:
                pattern = fold(name).replace("[", "[[]")
                found = [column for column in sheet.columns if fnmatchcase(fold(column), pattern)]
            dropped += found
            unfound += [] if found else [name]
    if not dropped:
        return sheet, unfound
    dropped = list(dict.fromkeys(dropped))
    if len(dropped) == len(sheet.columns):
        raise MsltError(f"{sheet.flag('ignore')} leaves no column of {sheet.name}. Name fewer.")
    sheet.note(
        "ignored", f"Set aside in {sheet.name} ({sheet.flag('ignore')}): {listing(dropped)}."
    )
    return sheet.without(dropped), unfound


def _with_roles(sheet: Sheet, roles: Mapping[str, str], all_of_them: bool) -> Sheet:
    """Spell the columns in `roles` as the file does. Some may appear only once it is long."""
    found, repeated = {}, set(sheet.repeated)
    for role, name in roles.items():
        if all_of_them or sheet.named(name):
            found[role] = str(replace(sheet, roles={role: name}, asked=set()).find(role))
            # A position says which of several columns of one name is meant.
            repeated -= {found[role]} if name.startswith("#") else set()
    return replace(sheet, roles=found, repeated=tuple(n for n in sheet.repeated if n in repeated))
