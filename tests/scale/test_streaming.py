"""A streamed panel must give what the same rows give in memory."""

import gzip
import hashlib

import numpy as np
import pandas as pd
import pytest

import mslt
from mslt.inputs import uncertainty
from mslt.inputs.streaming import codes, passes
from mslt.inputs.streaming import partitioning as dealing
from mslt.io import datasets, text
from mslt.methods.panel import by_person

from support import noted

pytestmark = pytest.mark.usefixtures("small_parts")


@pytest.fixture(scope="module")
def panel():
    """A simulated panel, sorted by wave so that everyone's rows are far apart."""
    rows = mslt.datasets.load("panel")
    rows = rows[rows["id"] <= 1200][["id", "age", "state", "sex"]]
    rows = rows.astype({"state": str, "sex": str}).assign(wave=rows.groupby("id").cumcount())
    rows = rows.assign(school=rows["id"] * 7 % 19, w=0.5 + rows["id"] % 5 + rows["wave"] / 10)
    rows = rows.assign(region=rows["id"] % 4, area=rows["id"] % 52 // 4)
    entry = 2000 + rows["id"] % 3 + rows["id"] % 8 / 8
    rows = rows.assign(year=entry + rows["age"] - rows.groupby("id")["age"].transform("first"))
    return rows.sort_values(["wave", "id"], ignore_index=True)


@pytest.fixture(scope="module")
def messy(panel):
    random = np.random.default_rng(3)
    rows = panel.astype({"age": float})

    def some(share):
        return (random.random(len(rows)) < share) & (rows["state"] != "dead")

    rows = rows[~some(0.05)]
    rows.loc[some(0.3), "state"] = rows["state"].str.title()
    rows.loc[some(0.02), "state"] = "refused"
    rows.loc[some(0.02), "state"] = None
    rows.loc[some(0.01), "age"] = np.nan
    rows.loc[some(0.02), "sex"] = "NA"
    rows.loc[some(0.03), "w"] = 0.0
    rows.loc[rows["id"] % 50 == 0, "w"] = 0.0
    rows.loc[(rows["state"] == "dead") & (rows["id"] % 2 == 0), "age"] -= 0.5
    after = rows[rows["state"] == "dead"].iloc[::3]
    rows = pd.concat([rows, rows.iloc[::40], after.assign(age=after["age"] + 1)])
    rows = rows.sample(frac=1, random_state=1)
    # One person, spelt in two ways.
    return rows.assign(id="p" + rows["id"].astype(str) + np.where(rows["wave"] % 2, " ", ""))


def parquet(rows, folder, name="panel.parquet"):
    rows.to_parquet(folder / name, index=False, row_group_size=1000)
    return folder / name


def assert_same(streamed, whole, **tables):
    assert noted(streamed.notes, "was streamed in")
    assert {n for n in streamed.notes if "was streamed in" not in n} == set(whole.notes)
    assert streamed.details.keys() == whole.details.keys()
    for name, frame in whole.details.items():
        pd.testing.assert_frame_equal(streamed.details[name], frame, rtol=1e-7, atol=1e-9, obj=name)
    ours, theirs = (model.life_table(**tables).expectancy() for model in (streamed, whole))
    assert (theirs["se"] > 0).any()
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-9)


def both(path, formula=None, **settings):
    settings = {"draws": 30, "seed": 1} | settings
    return [mslt.fit_panel(path, formula, stream=stream, **settings) for stream in (True, False)]


@pytest.mark.parametrize(
    ("formula", "settings", "tables"),
    [
        ("ns(age, df=2) + sex", {"by": "sex"}, {}),
        (None, {"by": "sex", "weight": "w"}, {}),
        ("age + school", {"weight": "w", "radix_formula": "age + sex"}, {"average": True}),
        ("age + duration", {"max_duration": 2, "pooled": True, "penalty": 1}, {}),
        ("age + sex", {"interval": "bootstrap", "weight": "w", "radix_formula": "age"}, {}),
        ("age", {"interval": "bayes"}, {}),
        ("age", {"where": "wave<8,sex=female", "ages": "72:100"}, {}),
        ("age + sex", {"strata": "region", "cluster": "area", "weight": "w"}, {"by": "sex"}),
        pytest.param(
            "age",
            {"cluster": "area", "where": "area<9", "interval": "bootstrap"},
            {},
            marks=pytest.mark.slow,
        ),
        (None, {"strata": "region", "where": "sex=male", "interval": "delta", "draws": None}, {}),
        ("sex", {"year": "year", "periods": "2000,2005,2009", "follow_up_end": 2011}, {}),
        pytest.param(
            "age + sex",
            {"follow_up_end": "last-wave", "alive": "blank"},
            {},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_messy_shuffled_file_gives_the_same_fit(messy, tmp_path, formula, settings, tables):
    models = both(parquet(messy, tmp_path), formula, missing="refused", **settings)
    assert len(models[1].details["rows"]) >= 8
    assert_same(*models, **tables)


@pytest.mark.slow
@pytest.mark.parametrize("design", [{}, {"strata": "region"}, {"cluster": "area"}])
def test_many_kinds_of_step_give_the_same_errors(panel, tmp_path, monkeypatch, design):
    monkeypatch.setattr(by_person, "FEW_KINDS", 0)
    assert_same(*both(parquet(panel, tmp_path), "age", **design))


@pytest.mark.parametrize("times", ["dates", "since entry"])
def test_ages_may_come_from_other_times(panel, tmp_path, times):
    rows, settings = panel.drop(columns=["age", "year"]), {}
    if times == "dates":
        born = pd.Timestamp("1930-01-01") + pd.to_timedelta(panel["id"] % 300, "D")
        days = pd.to_timedelta((panel["age"] * 365.25).round(), "D")
        rows = rows.assign(birth=born.dt.date, date=(born + days).dt.strftime("%d/%m/%Y"))
    else:
        entry = panel.groupby("id")["age"].transform("first")
        rows = rows.assign(entry=entry, months=12 * (panel["age"] - entry))
        settings = {"age": "months", "entry_age": "entry", "time_unit": "months"}
    assert_same(*both(parquet(rows, tmp_path), "age", **settings))


def test_deaths_tied_with_a_wave_are_shared_out_alike(panel, tmp_path):
    rows = panel.drop(columns="wave")
    is_dead, last = rows["state"] == "dead", rows.groupby("id")["age"].transform("max")
    rows.loc[is_dead & (rows["id"] % 2 == 0), "age"] -= 1
    rows = rows[is_dead | (rows["id"] % 5 > 0) | (rows["age"] < last - 3)]
    models = both(parquet(rows, tmp_path), "age", follow_up_end="last-wave")
    assert noted(models[1].notes, "are taken to come after it")
    assert_same(*models)


def test_only_a_part_that_guessed_wrong_is_read_again(panel, tmp_path, monkeypatch):
    read, run = [], passes._run
    monkeypatch.setattr(passes, "_run", lambda *given: read.append(given[-1]) or run(*given))
    mslt.fit_panel(parquet(panel, tmp_path), "age", stream=True, draws=0)
    assert sorted(read) == list(range(len(read))) != [0]
    # One person alone ever leaves "away", so the other parts take it for absorbing.
    rows = panel.copy()
    rows.loc[(rows["id"] == 1) & (rows["wave"] == 1), "state"] = "away"
    parts, read[:] = len(read), []
    models = both(parquet(rows, tmp_path), "age", penalty=1)
    assert len(read) == 2 * parts - 1
    assert_same(*models)


def test_many_parts_are_dealt_in_two_rounds(messy, tmp_path, monkeypatch):
    monkeypatch.setattr(dealing, "MOST_AT_ONCE", 2)
    assert_same(*both(parquet(messy, tmp_path), "age", missing="refused"))


@pytest.mark.parametrize(
    ("name", "written", "top"),
    [
        ("panel.csv", {}, ""),
        pytest.param("panel.csv.gz", {"na_rep": "NA"}, "", marks=pytest.mark.slow),
        ("panel.txt", {"sep": ";", "decimal": ",", "lineterminator": "\r\n"}, "A register\r\n\r\n"),
    ],
)
def test_text_gives_the_same_fit(messy, tmp_path, monkeypatch, name, written, top):
    monkeypatch.setattr(dealing, "FEW_VALUES", 20)
    rows = messy.assign(region="0" + messy["region"].astype(str))
    content = (top + rows.to_csv(index=False, **written) + "\n").encode()
    (path := tmp_path / name).write_bytes(gzip.compress(content) if "gz" in name else content)
    settings = {"weight": "w", "missing": "refused", "ignore": "school"}
    assert_same(*both(path, "age + region", **settings))


def test_a_folder_of_text_files(panel, tmp_path, cli):
    folder = tmp_path / "register"
    for sex, rows in panel.groupby("sex"):
        (own := folder / f"sex={sex}").mkdir(parents=True)
        rows.drop(columns="sex").to_csv(own / "rows.csv", index=False)
    flags = "--formula", "age + sex", "--by", "sex", "--seed", 1, "--format", "csv"
    streamed, whole = (cli("panel", data, *flags) for data in (folder, parquet(panel, tmp_path)))
    pd.testing.assert_frame_equal(streamed.frame, whole.frame, rtol=1e-7)
    assert "mslt panel" in cli("inspect", folder).out

    rows = rows.drop(columns="sex").iloc[:, ::-1]
    rows.assign(id=1.0 * rows["id"]).to_csv(own / "rows.csv", index=False, quoting=1)
    rows[:9].to_csv(folder / "_old.csv", index=False)
    again = cli("panel", folder, *flags)
    pd.testing.assert_frame_equal(again.frame, whole.frame, rtol=1e-7)
    assert "Did not read _old.csv" in again.err
    assert "Read 2 files" in again.err
    rows.astype({"age": str}).assign(
        age=lambda r: r["age"].mask(r.index == r.index[7], "old")
    ).to_csv(own / "rows.csv", index=False)
    assert cli("panel", folder).refused(f"{own / 'rows.csv'}, line 9, column 'age'")
    rows.rename(columns={"w": "v"}).to_csv(own / "rows.csv", index=False)
    assert cli("panel", folder).refused("other column names")
    (folder / "z.xlsx").write_bytes(b"PK")
    assert cli("panel", folder).refused("z.xlsx", "not CSV")


@pytest.mark.parametrize("where", ["flag!=left", "flag=", "flag!=left,school!=3"])
def test_a_row_is_not_empty_for_being_blank_where_it_is_selected(panel, tmp_path, where):
    rows = panel.assign(flag=np.where(panel["id"] % 3, "", "left"))
    rows["school"] = rows["school"].astype("Int64").mask(rows["id"] % 2 == 0)
    (path := tmp_path / "panel.csv").write_text(rows.to_csv(index=False) + "\n" + "," * 10 + "\n")
    streamed, whole = both(path, "age", where=where)
    assert_same(streamed, whole)
    assert noted(streamed.notes, f"of {len(rows):,} rows")


def test_texts_laid_end_to_end(panel, tmp_path, cli):
    texts = [rows.to_csv(index=False) for _, rows in panel.groupby("wave")]
    (path := tmp_path / "panel.csv").write_text("".join(texts))
    streamed, whole = both(path, "age + sex", where="region!=1")
    pd.testing.assert_frame_equal(streamed.details["counts"], whole.details["counts"])
    second = texts[0].count("\n") + 1
    assert noted(streamed.notes, f"{len(texts) - 1} lines with the column names", f"line {second})")
    path.write_text(texts[0].replace("\n", "\r"))
    assert cli("panel", path, "--stream").refused("carriage return")


@pytest.mark.parametrize(
    ("spelling", "is_same"),
    [
        (lambda id: f"{id}00.0", True),
        (lambda id: np.format_float_scientific(100 * id, trim="-"), True),
        (lambda id: f"0{id}00", False),
    ],
    ids=["pandas", "R", "zeros"],
)
def test_people_are_the_same_however_the_file_is_read(panel, tmp_path, spelling, is_same):
    """The odd spellings come late, where a parser that has seen only numbers would hide them."""
    is_odd = panel["wave"] >= 6
    ids = (100 * panel["id"]).astype(str).mask(is_odd, panel["id"].map(spelling))
    panel.assign(id=ids).to_csv(path := tmp_path / "panel.csv", index=False)
    assert path.stat().st_size > text.LARGE
    models = both(path, "age")
    assert_same(*models)
    truth = panel.assign(id=panel["id"] + 10**6 * (is_odd & (not is_same)))
    for model in (*models, mslt.fit_panel(panel.assign(id=ids), "age", draws=0)):
        found, true = (m.details["counts"] for m in (model, mslt.fit_panel(truth, "age", draws=0)))
        assert found["count"].tolist() == true["count"].tolist()
        assert bool(noted(model.notes, "leading zeros, as '0100' and '100'")) is not is_same


def test_identifiers_that_differ_in_case_or_a_last_zero_are_different_people(panel, tmp_path):
    steps = mslt.fit_panel(panel, "age", draws=0).details["counts"]["count"].sum()
    pair, is_second = (panel["id"] // 2).astype(str), panel["id"] % 2 == 1
    for one, other, warns in (("a", "A", True), (".1", ".10", False)):
        rows = panel.assign(id=pair + np.where(is_second, other, one))
        rows.to_csv(path := tmp_path / "panel.csv", index=False)
        assert_same(*(models := both(path, "age")))
        assert models[0].details["counts"]["count"].sum() == steps
        assert bool(noted(models[0].notes, "1,198 identifiers", "letter case")) is warns


@pytest.mark.parametrize(
    ("line", "words", "remedy"),
    [
        (b"7,old,healthy,x", "line 9002, column 'age': 'old' is not a number", {"missing": "old"}),
        (b"7,,healthy,\xe9", "--encoding", {"encoding": "latin1"}),
        (b"Source: a register", "no notes below the table", None),
        (b'7,,healthy,"x\n7,,healthy,x"', "quotation mark", None),
    ],
)
def test_a_bad_line_far_down_a_text(panel, tmp_path, cli, line, words, remedy):
    lines = panel[["id", "age", "state", "sex"]][:9000].to_csv(index=False).encode()
    (path := tmp_path / "panel.csv").write_bytes(lines + line + b"\n")
    assert cli("panel", path, "--stream", "--formula", "age + sex").refused(words)
    if remedy:
        model = mslt.fit_panel(path, "age + sex", stream=True, draws=0, **remedy)
        assert noted(model.notes, "9,001 rows", "no age (1)")


def test_projections_of_a_large_covariance_are_the_same(panel, tmp_path, monkeypatch):
    monkeypatch.setattr(uncertainty, "MOST_ESTIMATES", 10)
    models = both(parquet(panel, tmp_path))
    assert noted(models[0].life_table().notes, "random projections")
    assert_same(*models)


def test_cells_are_read_as_in_their_whole_column(panel, tmp_path):
    # Only one part has the decimal comma that settles the ages, or the code that is no number.
    rows = panel.assign(age=panel["age"].astype(str), region=(panel["id"] % 3).astype(str))
    rows.loc[0, "age"] += ",0"
    rows.loc[rows["id"] == 1, "region"] = "abroad"
    models = both(parquet(rows, tmp_path), "age + region", penalty=1)
    assert noted(models[0].notes, "read as categories")
    assert noted(models[0].notes, "decimal marks")
    assert_same(*models)


def test_threads_do_not_change_a_digit(panel, tmp_path):
    path = parquet(panel, tmp_path)
    one, two = (mslt.fit_panel(path, "age", weight="w", stream=True, jobs=n) for n in (1, 2))
    assert one.coefficients.equals(two.coefficients)


def test_errors_are_clustered_by_person(tmp_path):
    # Twenty people stay twice and twenty die at once: the log odds of dying are log(20 / 40). The
    # scores are 2 * -1/3 and 2/3 a person, and the information is 60 * 2/9, so the variance is
    # 40 * 4/9 / (40/3)**2 = 1/10, against 3/40 for independent steps.
    stay = [(person, age, "well") for age in (70, 71, 72) for person in range(20)]
    die = [(person, *visit) for visit in ((70, "well"), (71, "dead")) for person in range(20, 40)]
    path = parquet(pd.DataFrame(stay + die, columns=["id", "age", "state"]), tmp_path)
    row = mslt.fit_panel(path, "1", stream=True).coefficients.iloc[0]
    assert row["estimate"] == pytest.approx(np.log(0.5))
    assert (row["se"] ** 2, row["se_unclustered"] ** 2) == pytest.approx((1 / 10, 3 / 40))


def test_parts_may_lack_people_states_and_steps(panel, tmp_path, monkeypatch):
    monkeypatch.setattr(dealing, "PART_ROWS", 8)
    rows = panel[panel["id"] <= 30].astype({"age": float})
    rows = rows[(rows["id"] % 7 > 0) | (rows["wave"] == 0)]
    rows.loc[rows["id"] % 6 == 0, "sex"] = None
    rows.loc[rows["id"] % 11 == 0, "w"] = 0.0
    rows.loc[rows["id"] % 14 == 0, "age"] = np.nan
    assert_same(*both(parquet(rows, tmp_path), "sex", weight="w", penalty=1, interval="bootstrap"))


def test_a_folder_with_a_file_for_each_wave(panel, tmp_path, cli):
    folder = tmp_path / "register"
    for wave, rows in panel.groupby("wave"):
        (own := folder / f"wave={wave}").mkdir(parents=True)
        kinds = {"id": "int32", "state": "category"} if wave % 2 else {}
        parquet(rows.drop(columns="wave").astype(kinds), own)
    (folder / "_SUCCESS").touch()
    flags = "--formula", "age + sex", "--where", "wave<9", "--seed", 1, "--format", "csv"
    streamed, whole = (cli("panel", data, *flags) for data in (folder, parquet(panel, tmp_path)))
    assert "was streamed in" in streamed.err
    assert "was streamed in" not in whole.err
    pd.testing.assert_frame_equal(streamed.frame, whole.frame, rtol=1e-7)

    assert cli("panel", folder, "--out", folder / "wave=0" / "panel.parquet").refused("an input")
    parquet(panel.drop(columns=["sex", "wave"]), folder / "wave=1", "more.parquet")
    assert cli("panel", folder).refused("Only one of", "more.parquet", "sex")
    (folder / "notes.txt").write_text("hello")
    assert cli("panel", folder).refused("notes.txt", "not Parquet")


def test_a_large_file_is_streamed_unasked_if_it_can_be(panel, tmp_path, monkeypatch, cli):
    monkeypatch.setattr(datasets, "LARGE_ROWS", len(panel))
    path = parquet(panel.rename(columns={"state": "health"}), tmp_path)
    flags = "--column", "state=health", "--formula", "age", "--draws", 0
    assert "was streamed in" in cli("panel", path, *flags).err
    assert "streamed" not in cli("panel", path, *flags, "--no-stream").err
    run = cli("panel", path, *flags, "--frequency", "school")
    assert (run.status, "was read whole" in run.err) == (0, True)
    model = mslt.fit_panel(path, "age", state="health")
    assert model._fit.inputs[0].sha256 == hashlib.sha256(path.read_bytes()).hexdigest()
    model.save(tmp_path / "model.mslt")
    saved = mslt.load(tmp_path / "model.mslt")
    pd.testing.assert_frame_equal(saved.coefficients, model.coefficients)


def changed(rows, place, **values):
    rows = rows.astype({"age": float, "id": float})
    rows.loc[place, list(values)] = list(values.values())
    return rows


@pytest.mark.parametrize(
    ("spoil", "settings", "words"),
    [
        (lambda p: pd.concat([p, p.iloc[[5]].assign(state="elsewhere")]), {}, "differ in state"),
        (lambda p: changed(p, 5, state="dead"), {}, "which nobody can leave"),
        (lambda p: changed(p, 5000, id=np.nan), {}, "identifies nobody"),
        (lambda p: changed(p, 5000, age=np.inf), {}, "is not a number"),
        (
            lambda p: changed(p, p.index[p["state"] == "dead"][::20], age=np.nan),
            {},
            "without an age",
        ),
        (lambda p: changed(p, 7, w=-1.0), {"weight": "w"}, "is no weight"),
        (lambda p: changed(p, len(p) - 1, state="helthy"), {}, "typing slip"),
        (lambda p: p.assign(age=np.nan), {}, "no row has an age"),
        (lambda p: p.assign(sex=None), {"by": "sex", "formula": None}, "no row is left"),
        (lambda p: p.assign(id=p.index), {"absorbing": "dead"}, "nobody is seen twice"),
        (lambda p: changed(p, 5000, area=99), {"cluster": "area"}, "differs from this person"),
        (
            lambda p: p.assign(w=p["state"] != "disabled").astype({"w": int}),
            {"weight": "w"},
            "of 0",
        ),
        (lambda p: p, {"follow_up_end": 20}, "leaves nobody followed"),
        (lambda p: p, {"step": 3}, "few visits"),
        (lambda p: p, {"impossible": "disabled:healthy"}, "contradicted by"),
        (lambda p: p, {"where": "sex=x"}, "No row"),
        (lambda p: p, {"formula": "age + height"}, "no column for height"),
        (lambda p: p, {"column": "rate=w"}, "was not used"),
        (lambda p: p.drop(columns="id"), {}, "no column for id"),
    ],
)
def test_bad_input_gets_the_same_message(panel, tmp_path, spoil, settings, words):
    path, messages = parquet(spoil(panel), tmp_path), []
    for stream in (True, False):
        with pytest.raises(mslt.MsltError, match=words) as caught:
            mslt.fit_panel(path, **({"formula": "age"} | settings), stream=stream)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_what_cannot_be_streamed_is_refused(panel, tmp_path, cli, write, monkeypatch):
    path = parquet(panel, tmp_path)
    for flag in ("--frequency", "--replicate-weights"):
        assert cli("panel", path, "--stream", flag, "school").refused("cannot be streamed", flag)
    pairs = parquet(
        panel.rename(columns={"state": "from"}).assign(to="dead"), tmp_path, "b.parquet"
    )
    assert cli("panel", pairs, "--stream").refused("only a long panel")
    assert cli("panel", write("id,age,state"), "--stream").refused("no rows")
    (tmp_path / "panel.json").write_text(panel[:9].to_json(orient="records"))
    assert cli("panel", tmp_path / "panel.json", "--stream").refused("Parquet or CSV")
    (tmp_path / "cut.parquet").write_bytes(path.read_bytes()[:5000])
    assert cli("panel", tmp_path / "cut.parquet", "--stream").refused("cannot be read")
    monkeypatch.setattr(codes, "MOST_DISTINCT", 500)
    assert cli("panel", path, "--stream", "--formula", "age + school").refused("Round ages")
