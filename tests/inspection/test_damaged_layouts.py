"""Every layout, damaged at random, is read or refused: nothing else is ever raised."""

import io
import random
import re
from contextlib import suppress
from pathlib import Path

import pytest

import mslt

CASES = Path(__file__).parents[1] / "cases" / "files"
TEXTS = {
    path.name: path.read_text(encoding="utf-8")
    for path in sorted(CASES.iterdir())
    if path.suffix in (".csv", ".tsv", ".txt")
} | {
    "parities": "x,m1x,q1x,m2px\n20,0.1,0.09,.\n21,0.1,0.09,0.2\n22+,0.1,0.09,0.2\n",
    "sections": "age,qx\nMales,\n0,0.2\n1,1\nFemales,\n0,0.1\n1,1\n",
    "continued": "age,px,age,px\n0,0.9,2,0.7\n1,0.8,3,0\n",
    "square": "H,U,D\n0.7,0.2,0.1\n0.1,0.6,0.3\n0,0,1\n",
    "named moves": "age,move,rate\n0,a->b,0.1\n0,a->d,0.1\n0,b->d,0.2\n",
    "aged labels": "age,from,to,p\n80,H_80,H_81,0.5\n80,H_80,dead,0.5\n81,H_81,dead,1\n",
}
PIECES = (
    *("", " ", ":", "-", "0", "-1", "1e308", "inf", "NaN", "9" * 30, "²", "85+", "Y_OPEN", "#2"),
    *("Total", "age", "from", "to", "value", "qx", "id", "state", "year", "2019", "99/9999", "a,b"),
)
READINGS = [{}, {"header": "none"}, *({"across": name} for name in ("age", "year", "to"))]


def damaged(text, chance):
    rows = [re.split(r"([,\t ])", line) for line in text.splitlines()]
    for _ in range(chance.randint(1, 3)):
        row = chance.choice([rows[0], chance.choice(rows)])
        at, kind = 2 * chance.randrange((len(row) + 1) // 2), chance.randrange(7)
        if kind < 3:
            row[at] = chance.choice(
                [chance.choice(PIECES), chance.choice(chance.choice(rows)[::2])]
            )
        elif kind == 3:
            piece = chance.choice(PIECES)
            for each in (each for each in rows[1:] if at < len(each)):
                each[at] = piece
        elif kind == 4:
            rows.insert(chance.randrange(len(rows)), list(row))
        elif kind == 5:
            del rows[chance.randint(1, len(rows)) :]
        else:
            rows = [each[:at] + each[at + 2 :] or [""] for each in rows]
    return "\n".join(map("".join, rows))


def try_everything(name, seed):
    chance = random.Random(f"{name} {seed}")
    text, reading = damaged(TEXTS[name], chance), chance.choice(READINGS)
    for read in (mslt.from_rates, mslt.from_probabilities, mslt.inspect):
        with suppress(mslt.MsltError):
            repr(read(io.StringIO(text), **reading if seed % 2 else {}))


@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 40), marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", TEXTS)
def test_damaged(name, seeds):
    for seed in seeds:
        try_everything(name, seed)
