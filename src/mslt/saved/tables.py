"""A file's contents: a table in parts small enough to hold, a model, and their commands."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from mslt import limits, options
from mslt.core import parallel
from mslt.core.schedules import CLOSES
from mslt.inputs.grid import Grid
from mslt.inputs.groups import Input
from mslt.progress import progress
from mslt.results.data import Block, Gap, Source, TableData
from mslt.results.evaluate import draw_slices
from mslt.results.inference import with_ratios
from mslt.results.reliability import evidence
from mslt.results.sampling import Sampling
from mslt.results.screening import Screening
from mslt.results.summaries import ErrorLinks, Interval
from mslt.saved.archive import check_room, require, writing
from mslt.saved.cohorts import Arrays, Flat, flatten
from mslt.saved.notes import notes_record, read_notes, read_traits, texts
from mslt.saved.source import GAP, SavedSource, read_series
from mslt.saved.values import Decoder, Encoder

# Small parts keep a question about one group from unpacking many.
PART_CELLS = 130_000


def write_table(data: TableData, encode: Encoder) -> dict[str, Any]:
    """Store a table's arrays and return its record."""
    cells = sum(len(block.groups) * _stored_cells(block.source) for block in data.blocks)
    check_room(8 * cells * (data.draws + 1))
    sampling = data.sampling and data.sampling.record()
    with (
        parallel.expecting(cells * max(data.draws, 1)),
        progress("Saving", (len(data.groups) - len(data.blanks)) * (data.draws + 1)) as advance,
    ):
        blocks = [_write_block(block, data, encode, advance) for block in data.blocks]
    record = {
        "method": data.method,
        "living": data.living,
        "absorbing": data.absorbing,
        "groups": data.groups,
        **notes_record(data.notes),
        "traits": data.traits,
        "coefficient_draws": data.coefficient_draws,
        "people": data.people,
        "sampling": sampling,
        "screening": data.screening and data.screening.record(),
        "draws": data.draws,
        "interval": data.interval,
        "links": _links_record(data.links),
        "level": data.level,
        "seed": data.seed,
        "inputs": [{"name": each.name, "sha256": each.sha256} for each in data.inputs],
        "details": data.details,
        "order": [[name, list(labels)] for name, labels in data.order.items()],
        "seen_ages": data.seen_ages,
        "covariates": data.covariates,
    }
    return {**encode(record), "blocks": blocks}


def read_table(stored: Mapping[str, Any], decode: Decoder) -> TableData:
    """Undo `write_table`. Arrays of tables stay in the file until a question needs them."""
    record = decode(stored)
    living, absorbing = texts(record["living"]), texts(record["absorbing"])
    limits.check("states", len(living) + len(absorbing))
    draws = options.draws(record["draws"])
    if record["interval"] not in get_args(Interval):
        raise decode.archive.too_new("its kind of interval")
    sizes = {"S": len(living), "T": len(living) + len(absorbing), "K": len(absorbing)}
    blocks = tuple(_read_block(block, sizes, draws, decode) for block in record["blocks"])
    groups, details = record["groups"], record["details"]
    require(all(isinstance(f, pd.DataFrame) for f in (groups, *details.values())), "no frame")
    screening = _read_screening(record.get("screening"), len(groups))
    blanks = np.array(list(screening.blanks if screening else ()), dtype=np.int64)
    members = np.sort(np.concatenate([blanks, *(block.groups for block in blocks)]))
    require(len(members) == len(groups), "a group has no table")
    require((members == np.arange(len(members))).all(), "a group has two tables")
    inputs = [Input(*texts([each["name"], each["sha256"]])) for each in record["inputs"]]
    if (people := record.get("people")) is not None:
        fits = isinstance(people, np.ndarray) and people.shape[1:] == (len(living),)
        require(fits and len(people) > 0 and people.dtype == float, "its radix is misshapen")
    traits = read_traits(record)
    return TableData(
        texts([record["method"]])[0],
        living,
        absorbing,
        groups,
        blocks,
        read_notes(record),
        draws=draws,
        interval=record["interval"],
        links=_read_links(record["links"], len(groups), draws),
        level=options.level(record["level"]),
        seed=None if record["seed"] is None else int(record["seed"]),
        inputs=(*inputs, Input(decode.archive.name, decode.archive.sha256)),
        details=with_ratios(details, traits),
        traits=traits,
        coefficient_draws=record.get("coefficient_draws"),
        people=people,
        sampling=_read_sampling(record.get("sampling"), len(groups), sizes),
        screening=screening,
        order={str(name): texts(labels) for name, labels in record.get("order", ())},
        seen_ages=tuple(map(float, record.get("seen_ages", ()))),
        covariates=texts(record.get("covariates", [])),
    )


def _read_screening(record: Mapping[str, Any] | None, groups: int) -> Screening | None:
    if record is None:
        return None
    found = Screening.from_record(record)
    fits = len(found.evidence) == groups and found.evidence.columns.equals(evidence(0).columns)
    require(fits, "its counts by group are misshapen")
    return found


def _read_sampling(
    record: Mapping[str, Any] | None, groups: int, sizes: Mapping[str, int]
) -> Sampling | None:
    if record is None:
        return None
    found = Sampling.from_record(record)
    counts = [each for each in (found.freedom, found.surveyed) if each is not None]
    fits = found.moves is None or found.moves.shape == (sizes["S"], sizes["T"])
    fits &= found.loadings is None or len(found.loadings.places) == groups
    require(fits and all(np.shape(n) == (groups,) for n in counts), "its sample is misshapen")
    return found


def _links_record(links: ErrorLinks | None) -> dict[str, Any] | None:
    if links is None:
        return None
    pairs = {"first": links.first, "second": links.second, "correlations": links.correlations}
    return {"sources": links.sources, **pairs}


def _read_links(record: Mapping[str, Any] | None, groups: int, draws: int) -> ErrorLinks | None:
    if record is None:
        return None
    links = ErrorLinks(record["sources"], record["first"], record["second"], record["correlations"])
    paired = links.first.shape == links.second.shape == links.correlations.shape
    require(paired and links.sources.shape == (groups, draws // 2), "its links are misshapen")
    return links


def _stored_cells(source: Source) -> int:
    return sum(values.size for values in flatten(source.estimate(slice(0, 1))).arrays.values())


def _write_block(
    block: Block, data: TableData, encode: Encoder, advance: Callable[[int], None]
) -> dict[str, Any]:
    source, grid, size, draws = block.source, block.grid, len(block.groups), data.draws
    cells = max(source.cells, _stored_cells(source))

    def series(batches: Sequence[slice], make: Callable[[slice, slice], Flat]) -> dict[str, Any]:
        parts = []
        for groups in parallel.spans(size, max(1, PART_CELLS // (cells * batches[0].stop))):
            for batch in batches:
                flat = make(groups, batch)
                parts.append(
                    {
                        "groups": [groups.start, groups.stop],
                        "draws": [batch.start, batch.stop],
                        "arrays": {n: encode.writer.array(v) for n, v in flat.arrays.items()},
                    }
                )
                advance((groups.stop - groups.start) * (batch.stop - batch.start))
        return {"kind": flat.kind, "settings": encode(flat.settings), "parts": parts}

    def moved(groups: slice) -> Any:
        return source.moved(groups, data.sampling_of(block.groups[groups]))

    one = [slice(0, 1)]
    has_moved = draws and data.sampling and source.is_changed and moved(one[0]) is not None
    gaps = list(source.gaps(slice(0, size)))
    record = {
        "groups": block.groups.tolist(),
        "ages": grid.ages.tolist(),
        "widths": grid.widths.tolist(),
        "close": grid.close,
        "shown": None if grid.shown is None else grid.shown.tolist(),
        "gaps": [{"group": gap.group, "message": gap.message} for gap in gaps],
    }
    return encode(record) | {
        "estimate": series(one, lambda groups, _: flatten(source.estimate(groups))),
        "draws": series(draw_slices(source, draws), lambda g, d: flatten(source.sample(g, d)))
        if draws
        else None,
        "probed": series(one, lambda groups, _: _probed(source, groups, gaps)) if gaps else None,
        "moved": series(one, lambda groups, _: flatten(moved(groups))) if has_moved else None,
    }


def _probed(source: Source, groups: slice, gaps: Sequence[Gap]) -> Flat:
    """Return the arrays with other stand-ins in every gap, and the first gap behind each change."""
    by_group: dict[int, list[int]] = {}
    for number, gap in enumerate(gaps):
        if groups.start <= gap.group < groups.stop:
            by_group.setdefault(gap.group, []).append(number)
    estimate = flatten(source.estimate(groups))
    size = groups.stop - groups.start

    def probe(numbers: Iterable[int]) -> Arrays:
        chosen = [gaps[number] for number in numbers]
        found = flatten(source.probe(groups, chosen)) if chosen else estimate
        return {n: np.broadcast_to(v, (size, *v.shape[1:])) for n, v in found.arrays.items()}

    probed = probe(sorted(number for own in by_group.values() for number in own))
    owners = {name: np.full(values.shape, -1) for name, values in probed.items()}

    def claim(turn: Mapping[int, int], changed: Arrays) -> None:
        numbers = np.array([turn.get(group, -1) for group in range(groups.start, groups.stop)])
        for name, owner in owners.items():
            before, after = estimate.arrays[name], changed[name]
            fresh = (after != before) & ~(np.isnan(after) & np.isnan(before)) & (owner < 0)
            np.copyto(owner, numbers.reshape(-1, *[1] * (owner.ndim - 1)), where=fresh)

    # Groups are independent, so one probe tries a gap of each.
    for rank in range(max(map(len, by_group.values()), default=0)):
        turn = {group: own[rank] for group, own in by_group.items() if rank < len(own)}
        claim(turn, probe(turn.values()))
    # What only several gaps together change falls to the last.
    claim({group: own[-1] for group, own in by_group.items()}, probed)
    return replace(estimate, arrays=probed | {GAP + name: o for name, o in owners.items()})


def _read_block(
    record: Mapping[str, Any], sizes: Mapping[str, int], draws: int, decode: Decoder
) -> Block:
    ages, widths = (np.array(record[name], dtype=float) for name in ("ages", "widths"))
    require(ages.ndim == 1 and ages.shape == widths.shape, "ages and widths differ in number")
    require(math.isfinite(ages.sum()) and (np.diff(ages) > 0).all(), "ages are out of order")
    require((widths > 0).all() and record["close"] in CLOSES, "its intervals are not valid")
    shown = None if record["shown"] is None else np.array(record["shown"], dtype=np.int64)
    if shown is not None:
        ordered = shown[0] == 0 and (np.diff(shown) > 0).all() and shown[-1] < len(ages)
        require(ordered, "its reported ages are not among its ages")
    groups = np.array(record["groups"], dtype=np.int64)
    gaps = tuple(
        Gap(range(len(groups))[gap["group"]], (number,), str(gap["message"]))
        for number, gap in enumerate(record["gaps"])
    )

    def series(name: str, length: int) -> Any:
        lengths = {**sizes, "A": len(ages)}
        return read_series(record[name], decode.archive, len(groups), length, lengths)

    source = SavedSource(
        series("estimate", 1),
        series("draws", draws) if draws else None,
        series("probed", 1) if gaps else None,
        gaps,
        series("moved", 1) if record.get("moved") else None,
    )
    return Block(groups, Grid(ages, widths, record["close"], shown), source)


def write_file(
    path: Path,
    inputs: Iterable[str],
    table: TableData | None = None,
    model: tuple[str, Mapping[str, Any]] | None = None,
    commands: Sequence[str] = (),
) -> None:
    """Write a file. `model` is a kind and its record; `inputs` may not be replaced."""
    with writing(path, inputs) as writer:
        encode = Encoder(writer)
        writer.finish(
            {
                "commands": list(commands),
                "table": None if table is None else write_table(table, encode),
                "model": None if model is None else {"kind": model[0], "record": encode(model[1])},
            }
        )
