"""The output flags, and labelled draws."""

import numpy as np
import pytest

import mslt
from mslt import datasets

from support import pick

RATES = "age,from,to,rate\n0,a,dead,0.1\n5,a,dead,0.2"


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--out result.docx", ".html"),
        ("--out nowhere/report.html", "does not exist"),
        ("--out figure.png", "--plot"),
        ("--plot survivors", "--out"),
        ("--plot survivors --out report.html", ".png"),
        ("--plot pie --out figure.png", "survivors"),
        ("--plot survivors --at 70 --out figure.png", "--at does not apply"),
        ("--plot decomposition --out figure.png", "--contrast"),
        ("--plot trace --draws 0 --out figure.png", "--draws"),
        ("--plot-only sex=f", "--plot"),
        ("--title Results", "report"),
        ("--format json --out result.csv", "--format"),
        ("--simulate 5 --out result.mslt", "--simulate"),
    ],
)
def test_a_wrong_output_is_refused_before_the_data_are_read(
    cli, tmp_path, monkeypatch, flags, words
):
    monkeypatch.chdir(tmp_path)
    assert cli("rates", "absent.csv", *flags.split()).refused(words)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("flag", ["--rewards", "--mortality", "--calibrate"])
def test_no_input_is_overwritten(cli, write, flag):
    source, second = write(RATES), write("kept", "second.csv")
    for target in (source, second):
        other_spelling = f"{target.parent}/./{target.name}"
        run = cli("sullivan", source, f"{flag}={second}", "--out", other_spelling)
        assert run.refused("is an input")
    assert second.read_text() == "kept\n"


def test_an_earlier_output_is_replaced(cli, write):
    out = write("old", "result.csv")
    assert cli("rates", write(RATES), "--out", out).status == 0
    assert out.read_text().startswith("age,start")


def test_a_report_from_python_never_replaces_its_rewards(write):
    rewards = write("from,reward\na,1", "rewards.html")
    with pytest.raises(mslt.MsltError, match="is an input"):
        mslt.from_rates(write(RATES)).report(rewards, measure="reward", rewards=rewards)


@pytest.fixture(scope="module")
def table():
    return mslt.from_rates(datasets.load("rates"), by="sex", draws=40, seed=1)


def test_labelled_draws_give_back_the_tables_intervals(table):
    dataset = table.to_xarray(at=[70, 80])
    assert dict(dataset["draws"].sizes) == {"draw": 40, "sex": 2, "age": 2, "start": 3, "state": 3}
    for _, row in table.expectancy([70, 80]).iterrows():
        own = dataset.sel(row[["sex", "age", "start", "state"]].to_dict())
        assert own["years"] == row["years"]
        assert np.quantile(own["draws"], 0.025) == pytest.approx(row["lower"])


def test_the_draws_of_a_contrast_are_differences_of_draws(table):
    shares = table.to_xarray("share")["draws"]
    gap = table.to_xarray("share", contrast="sex=female", versus="sex=male")["draws"]
    expected = shares.sel(sex="female") - shares.sel(sex="male")
    assert gap.to_numpy() == pytest.approx(expected.to_numpy())


def test_the_full_table_has_a_variable_for_each_column(table):
    labels = {"sex": "male", "age": 80, "start": "all", "state": "healthy"}
    assert table.to_xarray("table")["L"].sel(labels) == pick(table.to_frame(), **labels)["L"]
