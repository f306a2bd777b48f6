"""One frame as a file of each format, written by programs other than its reader where any exist."""

import gzip
import io
import tarfile
import zipfile

import pandas as pd
import pyreadstat
import rdata

from mslt.io.writing import to_json


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def tarred(members):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, text in members.items():
            content = text.encode() if isinstance(text, str) else text
            about = tarfile.TarInfo(name)
            about.size = len(content)
            archive.addfile(about, io.BytesIO(content))
    return packed.getvalue()


def xtbml(*tables, content="Insured Lives Mortality", scale=0):
    """Write tables, each a Series whose index levels are named after its axes."""

    def values(cells):
        if cells.index.nlevels == 1:
            listed = (f'<Y t="{at}">{"" if pd.isna(c) else c}</Y>' for at, c in cells.items())
            return f"<Axis>{''.join(listed)}</Axis>"
        parts = cells.groupby(level=0, sort=False)
        return "".join(f'<Axis t="{at}">{values(own.droplevel(0))}</Axis>' for at, own in parts)

    def table(cells):
        axes = "".join(f"<AxisDef><AxisName>{n}</AxisName></AxisDef>" for n in cells.index.names)
        about = f"<MetaData><ScalingFactor>{scale}</ScalingFactor>{axes}</MetaData>"
        return f"<Table>{about}<Values>{values(cells)}</Values></Table>"

    kind = f"<ContentClassification><ContentType>{content}</ContentType></ContentClassification>"
    return f'<?xml version="1.0"?>\n<XTbML>{kind}{"".join(map(table, tables))}</XTbML>'.encode()


def _one_type_each(rows):
    """Make a column of numbers with a word in it text, as a statistical program would."""
    rows = rows.copy()
    for name, column in rows.items():
        if not pd.api.types.is_numeric_dtype(column):
            rows[name] = pd.Series(["" if pd.isna(c) else str(c) for c in column], dtype=object)
    return rows


def _labelled(rows, path):
    texts = rows.select_dtypes(exclude="number")
    rows.astype(dict.fromkeys(texts, "category")).to_stata(path, write_index=False, version=118)


def _among_others(pack):
    def save(rows, path):
        others = {"citation.txt": "Invented in 2024.", "methods.pdf": "%PDF-1.4"}
        path.write_bytes(pack({**others, "data/table.csv": rows.to_csv(index=False)}))

    return save


def _commas(rows, path):
    spelled = rows.map(lambda c: str(c).replace(".", ",") if isinstance(c, float) else c, "ignore")
    spelled.to_csv(path, index=False, sep=";", encoding="utf-16", compression=None)


_TYPED = {
    "parquet": lambda rows, path: rows.to_parquet(path),
    "stata": lambda rows, path: rows.to_stata(path, write_index=False, version=114),
    "labelled stata": _labelled,
    "spss": lambda rows, path: pyreadstat.write_sav(rows, path),
    "sas": lambda rows, path: pyreadstat.write_xport(rows, path),
    "rds": lambda rows, path: rdata.write_rds(path, rows),
    "RData": lambda rows, path: rdata.write_rda(path, {"n": 3, "rows": rows}, compression=None),
}
SAVERS = {
    "csv": lambda rows, path: rows.to_csv(path, index=False),
    "decimal commas": _commas,
    "xlsx": lambda rows, path: rows.to_excel(path, index=False, engine="xlsxwriter"),
    "json": lambda rows, path: path.write_text(to_json(rows), encoding="utf-8"),
    "zip": _among_others(zipped),
    "tar.gz": _among_others(lambda members: gzip.compress(tarred(members), mtime=0)),
    **{
        name: lambda rows, path, save=save: save(_one_type_each(rows), path)
        for name, save in _TYPED.items()
    },
}
