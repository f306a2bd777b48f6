"""The life-course flags, as a user types them."""

import pandas as pd
import pytest

import mslt

from support import noted, pick

CSV = ("--format", "csv")
GROUPS = ("--contrast", "sex=female", "--versus", "sex=male")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    for name in ("rates", "rewards", "prevalence", "us_qx_2014_sex"):
        mslt.datasets.load(name).to_csv(folder / f"{name}.csv", index=False)
    return folder


@pytest.fixture
def rates(cli, files, monkeypatch):
    monkeypatch.chdir(files)
    return lambda *flags: cli("rates", "rates.csv", "--by", "sex", *flags)


@pytest.fixture(scope="module")
def table(files):
    return mslt.from_rates(files / "rates.csv", by="sex")


@pytest.mark.parametrize(
    ("flags", "ask"),
    [
        (
            "--measure last-exit --exit-to healthy --at 75 --until 90",
            lambda t: t.measure("last-exit", 75, until=90, exit_to="healthy"),
        ),
        (
            "--measure distribution --quantiles 0.2,0.8 --resolution 0.5",
            lambda t: t.measure("distribution", quantiles=[0.2, 0.8], resolution=0.5),
        ),
        (
            "--measure reward-moments --rewards rewards.csv --discount 0.03",
            lambda t: t.measure("reward-moments", rewards="rewards.csv", discount=0.03),
        ),
        (
            "--measure risk --contrast sex=female --versus sex=male",
            lambda t: t.contrast("sex=female", "sex=male", measure="risk"),
        ),
        (
            "--decompose --split move --contrast sex=female --versus sex=male --at 80",
            lambda t: t.decompose("sex=female", "sex=male", split="move", at=80),
        ),
        (
            "--calibrate us_qx_2014_sex.csv --what-if all:dead=0.9 --what-if-ages 80: "
            "--with-baseline",
            lambda t: (
                t.calibrate("us_qx_2014_sex.csv")
                .what_if({("all", "dead"): 0.9}, ages=(80, None), with_baseline=True)
                .expectancy()
            ),
        ),
        (
            "--calibrate us_qx_2014_sex.csv --calibrate-where age>=60 --measure calibration",
            lambda t: t.calibrate("us_qx_2014_sex.csv").details["calibration"],
        ),
        (
            "--simulate 20 --simulate-every 2 --simulate-seed 4 --until 90",
            lambda t: t.simulate(20, every=2, seed=4, until=90).astype({"state": str}),
        ),
    ],
)
def test_flags_give_what_python_gives(rates, table, flags, ask):
    found = rates(*flags.split(), *CSV).frame
    pd.testing.assert_frame_equal(found, ask(table).reset_index(drop=True), check_dtype=False)


def test_the_tables_seed_repeats_a_simulation(rates):
    first, second = (rates("--simulate", 5, "--seed", 7) for _ in range(2))
    assert first.out == second.out
    assert "--simulate-seed 7" in first.err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--discount 0.03", "--discount does not apply to --measure expectancy"),
        ("--measure reward", "needs --rewards"),
        ("--measure reward --rewards rewards.csv --discount 3", "give 0.03"),
        ("--measure reward --rewards rewards.csv --combine x=healthy", "does not apply"),
        ("--measure distribution --quantiles 50", "between 0 and 1"),
        ("--measure distribution --resolution 0.3", "does not divide"),
        ("--measure distribution --resolution 0.00001", "larger --resolution"),
        ("--measure last-exit --exit-to cured", "not one of"),
        ("--measure risk --by-birth", "does not apply"),
        ("--decompose", "needs two groups"),
        ("--split age", "--split needs --decompose"),
        (f"--decompose --split cause {' '.join(GROUPS)}", "Choose from: age, move"),
        (f"--decompose --ratio {' '.join(GROUPS)}", "--decompose and --ratio"),
        (f"--decompose --measure sd {' '.join(GROUPS)}", "--measure does not apply"),
        ("--with-baseline", "needs --what-if or --delete-cause"),
        ("--calibrate-where sex=male", "needs --calibrate"),
        ("--calibrate rewards.csv", "no column for age"),
        ("--calibrate us_qx_2014_sex.csv --measure calibration --at 80", "--at does not apply"),
        ("--calibrate us_qx_2014_sex.csv --out us_qx_2014_sex.csv", "us_qx_2014_sex.csv"),
        ("--measure calibration", "needs --calibrate"),
        ("--simulate 0", "1 or more"),
        ("--simulate 1000000000000", "limit"),
        ("--simulate 10 --simulate-every 1e-9", "limit"),
        ("--simulate 10 --at 70,75", "one age"),
        ("--simulate 10 --measure sd", "does not apply to --simulate"),
        ("--simulate 10 --simulate-as spells --simulate-every 1", "Leave it out for spells"),
        ("--simulate-seed 1", "needs --simulate"),
    ],
)
def test_bad_requests_are_refused(rates, flags, words):
    run = rates(*flags.split())
    assert run.refused(words), run.err


@pytest.mark.parametrize(
    "flags",
    [
        "--measure risk",
        "--measure sd",
        "--measure reward --rewards rewards.csv",
        "--what-if healthy:unhealthy=0.5",
        "--calibrate us_qx_2014_sex.csv",
        "--simulate 10",
    ],
)
def test_a_table_without_probabilities_says_why_not(cli, files, monkeypatch, flags):
    monkeypatch.chdir(files)
    run = cli("sullivan", "prevalence.csv", "--by", "sex", *flags.split())
    assert run.refused("no probabilities of moving"), run.err


def test_a_sullivan_table_gives_prevalence_and_yearly_rewards(files):
    rows = pd.read_csv(files / "prevalence.csv")
    life = mslt.sullivan(rows, by="sex")
    found = life.measure("prevalence").query("state == 'unhealthy'")
    assert found["value"].tolist() == pytest.approx(rows["prevalence"].tolist())
    weights = pd.DataFrame({"from": ["healthy", "unhealthy"], "reward": [0.9, 0.5]})
    years = life.expectancy().query("sex == 'male'").set_index("state")["years"]
    found = pick(life.measure("reward", rewards=weights), sex="male")
    assert found["value"] == pytest.approx(0.9 * years["healthy"] + 0.5 * years["unhealthy"])


def test_a_missing_rate_that_matters_is_an_error_everywhere(cli, write):
    path = write("age,from,to,rate\n0,a,b,0.1\n0,a,dead,0.1\n0,b,dead,\n5,a,dead,0.2\n5,b,dead,0.3")
    life = write("age,mx\n0,0.1\n5,0.2", "life.csv")
    for flags in (("--measure", "sd"), ("--simulate", 5), ("--calibrate", life)):
        assert cli("rates", path, "--radix", "a=1", *flags).refused("blank rate")
    risk = cli("rates", path, "--radix", "a=1", "--measure", "risk", *CSV).frame
    assert 0 < pick(risk, start="all", state="b")["value"] < 0.5


def test_states_whose_names_hold_colons_can_be_scaled(write):
    path = write("age,from,to,rate\n0,a.b:c,01,0.1\n0,01,dead,0.1\n0,a.b:c,dead,0")
    changed = mslt.from_rates(path).what_if("a.b:c:01=2")
    assert pick(changed.expectancy(), start="a.b:c", state="a.b:c")["years"] == pytest.approx(5)
    assert noted(changed.notes, "a.b:c to 01")


def test_advice_about_the_calibration_file_names_its_own_flags(cli, files):
    flags = ("--where", "sex=male", "--calibrate", files / "us_qx_2014_sex.csv")
    assert cli("rates", files / "rates.csv", *flags).refused("--calibrate-where")
    assert cli("rates", files / "rates.csv", *flags, "--calibrate-where", "sex=male").status == 0
