"""DDMSLT's vector files, written here by the loops of Calhoun's section 4."""

import numpy as np
import pandas as pd
import pytest

import mslt

from support import pick, reference, shared, years

MODEL = {
    "n1": 2,
    "n2": 2,
    "n3": 1,
    "a1": 20,
    "a2": 45,
    "u": 10,
    "width": 5,
    "data": 2,
    "last": 1,
    "deaths": 3,
    "radix": [700, 200, 100, 0],
    "mask": [[3, 4]],
}
FILES = {1: ("m", "d"), 2: ("mr", "dr"), 3: ("mp", "dp")}


def cells(state):
    if state <= 2:
        return [(age, None) for age in range(20, 45, 5)]
    return [(age, d) for age in range(20, 45, 5) for d in range(0, min(age - 20, 10) + 1, 5)]


def write_model(folder, **changes):
    """Write a random model. Returns its path, and the same model as tidy rows of rates."""
    model, random = MODEL | changes, np.random.default_rng(5)
    people = {(i, *cell): random.integers(500, 1000) for i in range(1, 5) for cell in cells(i)}
    moves, deaths, tidy = [], [], []

    def add(vector, states, age, durations, to):
        covered = [k for k in people if k[0] in states and k[1] == age and k[2] in durations]
        rate = random.uniform(0.005, 0.06)
        vector.append(rate * (sum(people[k] for k in covered) if model["data"] == 1 else 1))
        tidy.extend((age, duration, str(i), str(to), rate) for i, _, duration in covered)

    plain, timed, every = (1, 2), (3, 4), (None, 0, 5, 10)
    for origins, targets in ((plain, plain), (plain, timed), (timed, timed), (timed, plain)):
        for i in origins:
            for j in targets:
                for age, duration in cells(i) if i != j else ():
                    add(moves, [i], age, [duration], j)
    for states in [plain + timed] if model["deaths"] == 1 else [[i] for i in range(1, 5)]:
        for age, duration in cells(states[0] if model["deaths"] == 3 else 1):
            add(deaths, states, age, [duration] if model["deaths"] == 3 else every, "dead")

    for name, vector in zip(
        (*FILES[model["data"]], "p"), (moves, deaths, people.values()), strict=True
    ):
        np.savetxt(folder / f"{name}.dat", list(vector))
    (folder / "model.toml").write_text("".join(f"{k} = {v}\n" for k, v in model.items()))
    return folder / "model.toml", pd.DataFrame(
        tidy, columns=["age", "duration", "from", "to", "rate"]
    )


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def test_the_reference():
    found = mslt.from_ddmslt(shared("data/ddmslt/model.toml")).expectancy()
    expected = reference("durations")["data/ddmslt/model.toml"]["years_at_15"]
    for state, value in enumerate(expected.values(), start=1):
        assert pick(found, start="all", state=str(state))["years"] == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize("last", [0, 1])
@pytest.mark.parametrize("deaths", [1, 2, 3])
@pytest.mark.parametrize("data", [1, 2, 3])
def test_every_kind_of_data_and_deaths(tmp_path, data, deaths, last):
    path, rows = write_model(tmp_path, data=data, deaths=deaths, last=last)
    expected = mslt.from_durations(
        rows.rename(columns={"rate": "probability"}) if data == 3 else rows,
        method=None if data == 3 else "linear",
        keep="3:4",
        radix="1=7,2=2,3=1",
        close="open" if last and data != 3 else "stop",
    )
    found = mslt.from_ddmslt(path)
    pd.testing.assert_frame_equal(
        found.measure("duration-table"), expected.measure("duration-table"), rtol=1e-11
    )


@pytest.mark.parametrize(("n1", "n2"), [(1, 0), (0, 1)])
def test_one_state_by_hand(tmp_path, n1, n2):
    # Linear, width 5, rate 0.1: 0.6 survive and 4 years are lived; then 0.6 / 0.2 more.
    changes = {
        "n1": n1,
        "n2": n2,
        "n3": 0,
        "mask": [],
        "a2": 30,
        "u": 30,
        "deaths": 1,
        "radix": [1],
    }
    (tmp_path / "m.toml").write_text("".join(f"{k} = {v}\n" for k, v in (MODEL | changes).items()))
    (tmp_path / "DR.DAT").write_bytes(b"1.0D-1, 0.2\r\n\x1a")
    assert years(mslt.from_ddmslt(tmp_path / "m.toml")) == pytest.approx(7)


def test_names_and_draws(cli, tmp_path):
    path, _ = write_model(tmp_path, data=1, names=["single", "away", "part", "full"])
    run = cli("ddmslt", path, "--draws", 50, "--seed", 1, "--format", "csv")
    assert pick(run.frame, start="all", state="full")["se"] > 0
    assert "part to full" in run.err


def test_a_vector_of_the_wrong_length_gets_the_count(cli, tmp_path):
    path, _ = write_model(tmp_path)
    (tmp_path / "mr.dat").write_text("0.1\n" * 7)
    words = "has 7 numbers", "needs 102", "6 moves x 5 ages + 6 moves x 12 cells", "D = 3"
    assert cli("ddmslt", path).refused("mr.dat", *words)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"\xff\xff\x00\x00\x01\x00" + np.arange(9.0).tobytes(), ["binary", "GAUSS", "export"]),
        (b"0.1\n.\n", ["line 2", "not a number"]),
        (b"0.1\n-0.2\n", ["line 2", "0 or more"]),
        (b"0,1\n", ["decimal comma"]),
    ],
)
def test_bad_vectors(cli, tmp_path, content, words):
    path, _ = write_model(tmp_path)
    (tmp_path / "dr.dat").write_bytes(content)
    assert cli("ddmslt", path).refused("dr.dat", *words)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("n3 = 1", "n3 = 2", ["n3", "pairs in mask"]),
        ("[[3, 4]]", "[[1, 4]]", ["mask", "3, 4"]),
        ("u = 10", "u = 2", ["u = 2", "multiple"]),
        ("a2 = 45", "a2 = 44", ["a2"]),
        ("a2 = 45", "a2 = 15", ["a2"]),
        ("width = 5", "width = 0", ["width"]),
        ("data = 2", "data = 4", ["1 (totals)"]),
        ("data = 2", "data = 3", ["mp.dat cannot be read"]),
        ("last = 1\n", "", ["lacks last"]),
        ("last", "lats", ["unknown parameter 'lats'"]),
        (", 0]\n", "]\n", ["radix", "4 numbers"]),
        ("n1 = 2", "n1 2", ["not a TOML file"]),
    ],
)
def test_bad_parameters(cli, tmp_path, old, new, words):
    path, _ = write_model(tmp_path)
    edit(path, old, new)
    run = cli("ddmslt", path)
    assert run.refused(*words), run.err


def test_moves_from_an_empty_cell_are_refused(cli, tmp_path):
    path, _ = write_model(tmp_path, data=1)
    np.savetxt(tmp_path / "p.dat", np.append(0, np.loadtxt(tmp_path / "p.dat")[1:]))
    assert cli("ddmslt", path).refused("p.dat", "1 at age 20 has nobody")
    assert cli("ddmslt", path, "--column", "a=b").refused("--column does not apply")


def one_state(folder, name, values, **changes):
    model = MODEL | {"n1": 0, "n2": 1, "n3": 0, "mask": [], "a2": 35, "deaths": 1, "radix": [500]}
    (folder / "m.toml").write_text("".join(f"{k} = {v}\n" for k, v in (model | changes).items()))
    (folder / f"{name}.dat").write_text(values)
    (folder / "p.dat").write_text("10 5 5 4 3 3")
    return folder / "m.toml"


def test_probabilities_stop_as_in_the_original_unless_told_to_repeat(tmp_path):
    path = one_state(tmp_path, "dp", "0.1 0.2 0.5", data=3)
    table = mslt.from_ddmslt(path)
    assert years(table) == pytest.approx(4.75 + 0.9 * 4.5 + 0.72 * 3.75)
    assert any("--close open" in note for note in table.notes)
    assert years(mslt.from_ddmslt(path, close="open")) == pytest.approx(8.8 + 0.72 * 7.5)


@pytest.mark.parametrize(
    ("data", "name", "values"), [(1, "d", "1 1 1"), (2, "dr", ".1 .1 .1"), (3, "dp", ".4 .4 .4")]
)
def test_a_lone_state_keeps_its_durations_to_the_last_age(tmp_path, data, name, values):
    table = mslt.from_ddmslt(one_state(tmp_path, name, values, data=data, last=0))
    alive = table.measure("duration-table", cohort_size="radix").query("l > 0")
    expected = [[20, 0, 500], [25, 5, 300], [30, 10, 180], [35, 10, 108]]
    np.testing.assert_allclose(alive[["age", "duration", "l"]].to_numpy(float), expected)
    assert not any(note.is_warning for note in table.notes)
