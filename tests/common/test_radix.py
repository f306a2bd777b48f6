"""A starting mix for each group, and its amounts as people, in every command that has them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mslt
from mslt import MsltError

from support import every_method, noted, pick, warned

MIX = {"female": {"healthy": 30, "disabled": 10}, "male": {"healthy": 5, "disabled": 15}}
WIDE = pd.DataFrame(MIX).T.rename_axis("sex").reset_index()
LONG = WIDE.melt("sex", var_name="state", value_name="share")
NAMES = {
    "durations": {"healthy": "single", "disabled": "married"},
    "cross-section": {"sex": "gender", "disabled": "unhealthy"},
}
# With 1 / 0.1 years ahead of the healthy and 1 / 0.5 of the disabled, the mixes give 8 and 4.
RATES = pd.DataFrame(
    [
        (sex, area, age, state, "dead", rate)
        for sex in MIX
        for area in ("north", "south")
        for age in (0, 1)
        for state, rate in (("healthy", 0.1), ("disabled", 0.5))
    ],
    columns=["sex", "area", "age", "from", "to", "rate"],
)
NORTH = RATES.query("area == 'north'").drop(columns="area")


def totals(table):
    return table.expectancy().query("start == 'all' and state == 'total'")["years"]


@pytest.fixture
def rates(cli, tmp_path):
    def run_with(mix, flags="--by sex", command="rates"):
        NORTH.to_csv(tmp_path / "in.csv", index=False)
        mix.to_csv(path := tmp_path / "mix.csv", index=False)
        return cli(command, tmp_path / "in.csv", "--radix", path, *flags.split(), "--format", "csv")

    return run_with


def printed(run):
    return run.frame.query("start == 'all' and state == 'total'")["years"].tolist()


@every_method("radix")
def test_each_group_starts_with_its_own_people(command, run, tmp_path):
    names, file, flags = NAMES.get(command.name, {}), None, "--draws 0" * bool(command.tables)
    mix = LONG.replace(names).rename(columns=names)
    mix[::-1].to_csv(path := tmp_path / "mix.csv", index=False)
    if command.name == "durations":
        both = pd.read_csv("durations.csv").merge(WIDE[["sex"]], how="cross")
        both.to_csv(file := tmp_path / "both.csv", index=False)
        file, flags = str(file), "--by sex"
    flags += f" --radix {path.as_posix()} --measure table --cohort-size radix"
    found = run(command, flags, file).frame.query("state != 'total'")
    first = found[found["age"] == found["age"].min()].merge(mix, how="left")
    assert first["share"].count() == 4
    assert_allclose(first["l"], first["share"].fillna(0), atol=1e-9)


@pytest.mark.parametrize(
    "radix",
    [
        MIX,
        WIDE,
        LONG,
        LONG.set_index(["sex", "state"])["share"],
        LONG.to_dict("list"),
        LONG.replace({"female": "F", "male": "Men"}).rename(columns={"share": "people"}),
        {sex: pd.Series(own) for sex, own in MIX.items()},
    ],
)
def test_every_form_gives_the_mixes_by_hand(radix):
    table = mslt.from_rates(NORTH, by="sex", radix=radix)
    assert_allclose(totals(table), [8, 4])
    assert noted(table.notes, "sex=male", "healthy=0.25")


def test_two_group_columns():
    own = {"north": {"healthy": 1}, "south": {"disabled": 1}}
    nested = {"female": own, "male": dict.fromkeys(own, MIX["male"])}
    paired = {(sex, area): mix for sex, areas in nested.items() for area, mix in areas.items()}
    expected = [(nested, [10, 2, 4, 4]), (paired, [10, 2, 4, 4]), (own, [10, 2, 10, 2])]
    for radix, years in [*expected, (LONG, [8, 8, 4, 4])]:
        assert_allclose(totals(table := mslt.from_rates(RATES, by="sex,area", radix=radix)), years)
    assert noted(table.notes, "differ only in area")


def test_durations_in_a_file():
    rows = pd.DataFrame(
        [(age, d, "ill", "dead", q) for age in (0, 1) for d, q in (("0", 0.5), ("1+", 0.1))],
        columns=["age", "duration", "from", "to", "probability"],
    ).merge(WIDE[["sex"]], how="cross")
    mix = pd.DataFrame(
        {
            "sex": ["female", "female", "male"],
            "state": "ill",
            "duration": [0, 1, 1],
            "n": [4, 6, 20],
        }
    )
    table = mslt.from_durations(rows, by="sex", radix=mix, close="stop")
    alive = table.to_frame(at=1, cohort_size="radix").query("state == 'ill'")
    assert_allclose(alive["l"], [2 + 5.4, 18])
    by_duration = table.measure("duration-table", at=0, cohort_size="radix")
    assert_allclose(by_duration["l"], [4, 6, 0, 20])
    with pytest.raises(MsltError, match="Give one amount for each state"):
        mslt.from_rates(NORTH, by="sex", radix=mix.assign(state="healthy"))


@pytest.mark.parametrize(
    ("wrong", "words", "mended"),
    [
        (LONG.query("sex == 'female'"), "no starting mix for sex=male", LONG),
        (LONG.replace("healthy", "well"), "Write one of: disabled, healthy", LONG),
        (pd.concat([LONG, LONG]), "Give each once", LONG),
        (LONG.assign(share=[1, 0, 1, 0]), "not all 0 for sex=male", LONG),
        (WIDE.assign(healthy=[np.nan, 5]), "Write 0 for nobody", None),
        (LONG.rename(columns={"share": "a"}).assign(b=1), "share=NAME", LONG),
        (WIDE.set_axis(["sex", "a", "b"], axis=1), "a column for each state", WIDE),
    ],
)
def test_a_file_that_does_not_fit_says_how_to_mend_it(rates, wrong, words, mended):
    assert rates(wrong).refused(words)
    expected = [2, 4] if mended is None else [8, 4]
    assert printed(rates(wrong.fillna(0) if mended is None else mended)) == pytest.approx(expected)


def test_no_column_or_group_of_the_file_is_dropped_in_silence(rates):
    assert warned(rates(LONG.assign(year=2020)), "not used: year")
    assert rates(LONG, "--where sex=male").refused("differ in sex", "--by sex", "rows of one")
    one = rates(LONG, "--by sex --where sex=male")
    assert printed(one) == pytest.approx([4])
    assert "Left out 1 group" in one.err
    assert printed(rates(LONG.query("sex == 'male'"), "--where sex=male")) == pytest.approx([4])


@pytest.mark.parametrize(
    ("by", "radix", "words"),
    [
        (None, MIX, "Add `by`"),
        ("sex", {"female": MIX["female"], "male": 1}, "Give each group a mapping"),
        ("sex", {"female": {"north": MIX["female"]}}, "one level of keys for each"),
    ],
)
def test_a_mapping_that_does_not_fit(by, radix, words):
    with pytest.raises(MsltError, match=words):
        mslt.from_rates(NORTH.query("sex == 'male'"), by=by, radix=radix)


@pytest.mark.parametrize("build", [mslt.from_rates, mslt.birth_death])
def test_cohorts_by_birth_have_the_people_of_their_state(build):
    table = build(NORTH, by="sex", radix=MIX)
    born = table.to_frame(at=0, by_birth=True, cohort_size="radix").query("start == state")
    assert_allclose(born["l"], [10, 30, 15, 5])
    assert_allclose(table.to_frame(at=0).query("state == 'total'")["l"], 100_000)


def test_people_outlast_scenarios_contrasts_and_saving(tmp_path, monkeypatch):
    monkeypatch.setattr("mslt.results.evaluate.CHUNK_CELLS", 1)
    both = mslt.from_rates(NORTH, by="sex", radix=MIX).what_if("healthy:dead=2", with_baseline=True)
    both.save(tmp_path / "both.mslt")
    both = mslt.load(tmp_path / "both.mslt")
    alive = both.to_frame(at=1, cohort_size="radix").query("state == 'healthy'")
    assert_allclose(alive["l"], np.outer(np.exp([-0.1, -0.2]), [30, 5]).ravel())
    more = both.contrast("sex=female", "sex=male", measure="moves", at=1, cohort_size="radix")
    deaths = more[(more["from"] == "healthy") & (more["to"] == "dead")]
    assert_allclose(deaths["value"], 25 * np.exp([-0.1, -0.2]))


def test_islams_counts_are_of_each_groups_people(rates, monkeypatch):
    monkeypatch.setattr("mslt.results.evaluate.CHUNK_CELLS", 1)
    flags = "--by sex --at 1 --cohort-size radix --measure count-probabilities"
    law = rates(LONG, flags, "birth-death").frame
    assert law.groupby("sex")["count"].max().tolist() == [40, 40]
    for sex, people in ("female", 30), ("male", 5):
        everyone = pick(law, sex=sex, state="healthy", law="birth-death", count=people)
        assert everyone["probability"] == pytest.approx(np.exp(-0.1 * people))
    halves = LONG.assign(share=[30, 5, 10.5, 15])
    assert rates(halves, flags, "birth-death").refused("--radix adding up to 40.5", "whole")


def test_a_cohort_of_the_radix_needs_one():
    with pytest.raises(MsltError, match=r"radix=.disabled=1000.*or give `cohort_size` a number"):
        mslt.from_rates(NORTH, by="sex").to_frame(cohort_size="radix")
    table = mslt.from_rates(NORTH, by="sex", radix="disabled=1000")
    for size in "radix", 1000:
        assert_allclose(table.to_frame(at=0, cohort_size=size)["T"], [2000, 0, 2000] * 2)


def test_a_saved_model_takes_a_new_file(cli, tmp_path):
    model = mslt.fit_panel("panel.csv", formula="age + sex", draws=0)
    model.save(tmp_path / "model.mslt")
    LONG.to_csv(path := tmp_path / "mix.csv", index=False)
    shown = cli("show", tmp_path / "model.mslt", "--by", "sex", "--radix", path, "--format", "csv")
    by_start = shown.frame.query("state == 'total'").rename(columns={"state": "of"})
    by_start = by_start.merge(LONG.rename(columns={"state": "start"}))
    expected = [
        np.average(own["years"], weights=own["share"]) for _, own in by_start.groupby("sex")
    ]
    assert_allclose(printed(shown), expected)
    assert_allclose(totals(model.life_table(by="sex", radix=MIX)), expected)
