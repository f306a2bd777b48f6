"""The reader of each kind of file. Those that need a library of their own load it when used."""

from dataclasses import replace
from importlib import import_module

from mslt.io import files, text, typed
from mslt.io.sheet import Sheet

# kind: (what it is, the module that has its `read` and `tables_in`, the options that do not apply)
_CONTAINERS = {
    "xlsx": ("a workbook", "workbooks", ("separator", "encoding")),
    "xls": ("a workbook", "workbooks", ("separator", "encoding")),
    "R": ("an R data file", "r_data", ("header", "separator")),
    "XML": ("XML", "xtbml", ("header", "separator", "encoding")),
    "JSON": ("JSON", "json_rows", ("header", "separator")),
}


def read_file(empty: Sheet, file: files.File) -> tuple[Sheet, str | None]:
    """Fill an empty sheet from a file. Also returns the separator, if it is text."""
    if file.kind in files.ARCHIVES:
        from mslt.io.archives import member

        file, inner = member(empty, file)
        empty = replace(empty, settings=replace(empty.settings, sheet=inner))
    unused = empty.settings.refuse_unused
    if file.kind == "text":
        unused(file.name, "text", "sheet")
        return text.read_text(empty, file)
    if file.kind in _CONTAINERS:
        what, module, options = _CONTAINERS[file.kind]
        unused(file.name, what, *options)
        return import_module(f"mslt.io.{module}").read(empty, file), None
    if file.kind == "parquet":
        unused(file.name, "Parquet", "sheet", "header", "separator", "encoding")
        return typed.read_parquet(empty, file), None
    from mslt.io import programs

    unused(file.name, f"a {programs.PROGRAMS[file.kind]} file", "sheet", "header", "separator")
    return programs.read(empty, file), None


def tables_in(file: files.File) -> list[str]:
    """Return the names that `--sheet` can take: none, if the file is just one table."""
    if file.kind not in (*files.ARCHIVES, *_CONTAINERS):
        return []
    module = "archives" if file.kind in files.ARCHIVES else _CONTAINERS[file.kind][1]
    return [name for name in import_module(f"mslt.io.{module}").tables_in(file) if name]
