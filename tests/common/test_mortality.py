"""A life table is matched and scaled alike, and gives one life expectancy, wherever it is read."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import mslt
from mslt.commands import METHODS
from mslt.core.survival import Survival

from support import pick

QX, AX, LAST = [0.10, 0.17, 0.29, 0.47, 0.68], [2.66, 2.65, 2.60, 2.47, 2.21], 3.1
ALIVE = np.append(1, np.cumprod(1 - np.array(QX)))
E70 = ALIVE[:-1] @ (5 - (5 - np.array(AX)) * QX) + ALIVE[-1] * LAST
WOMEN = pd.DataFrame(
    {"age": ["70-74", "75-79", "80-84", "85-89", "90-94", "95+"], "qx": [*QX, 1], "ax": [*AX, LAST]}
)
# Men's table differs, so that a wrong match shows.
LIFE = pd.concat([WOMEN.assign(sex="female"), WOMEN.assign(sex="male", qx=[0.5] * 5 + [1])])


def moves(width, value, **more):
    ages = pd.DataFrame({"age": np.arange(70, 96, width)}).merge(
        pd.DataFrame({"sex": ["female", "male"]}), how="cross"
    )
    rows = [
        ("a", "b", 0.03),
        ("b", "a", 0.02),
        *(("a", "dead", 0.04), ("b", "dead", 0.07)) * more.pop("deaths", 0),
    ]
    return ages.merge(pd.DataFrame(rows, columns=["from", "to", value]), how="cross").assign(**more)


def people():
    random = np.random.default_rng(1)
    age = random.integers(70, 100, 3000)
    return pd.DataFrame(
        {
            "age": age,
            "sex": random.choice(["female", "male"], 3000),
            "state": np.where(random.random(3000) < (age - 60) / 80, "b", "a"),
        }
    )


def survivors(width):
    steps = moves(width, "count").assign(count=5)
    return pd.concat([steps, steps.assign(to=steps["from"], count=60)])


# Each way of reading a life table: a command, its data and its flags, which end in the file's.
TIMED = "--by sex --radix a --mortality"
SURVEY = "--state state --unhealthy b --match sex --by sex --ages 70:95 --draws 0"
STUDIES = {
    "sullivan": ("sullivan", people(), "--by sex --mortality"),
    "cross-section": ("cross-section", people(), f"{SURVEY} --mortality"),
    "cross-section, linear": ("cross-section", people(), f"{SURVEY} --method linear --mortality"),
}
for width in (1, 5):
    STUDIES |= {
        f"durations {width}": ("durations", moves(width, "rate", duration=0), TIMED),
        f"durations {width}, linear": (
            "durations",
            moves(width, "rate", duration=0),
            f"--method linear {TIMED}",
        ),
        f"durations {width}, steps": ("durations", moves(width, "probability", duration=0), TIMED),
        f"probabilities {width}": ("probabilities", moves(width, "probability"), TIMED),
        f"panel {width}": (
            "panel",
            survivors(width),
            f"--step {width} --draws 0 --by sex --mortality",
        ),
        f"calibrated rates {width}": (
            "rates",
            moves(width, "rate", deaths=1),
            "--by sex --radix a --calibrate",
        ),
        f"calibrated steps {width}": (
            "probabilities",
            moves(width, "probability", deaths=1),
            "--by sex --radix a --calibrate",
        ),
    }
every_study = pytest.mark.parametrize("study", STUDIES)


@pytest.fixture
def expectancy(cli, tmp_path):
    def of_women(study, life, flags=""):
        command, data, own = STUDIES[study]
        data.to_csv(tmp_path / "data.csv", index=False)
        life.to_csv(tmp_path / "life.csv", index=False)
        run = cli(
            command,
            tmp_path / "data.csv",
            *own.split(),
            tmp_path / "life.csv",
            *flags.split(),
            "--format",
            "csv",
        )
        return (
            run
            if run.status
            else pick(run.frame, sex="female", start="all", state="total")["years"]
        )

    return of_women


def test_every_method_that_reads_a_life_table_is_here():
    reading = {c.name for c in METHODS.values() if any(o.name == "mortality" for o in c.options)}
    assert reading <= {command for command, _, _ in STUDIES.values()}


@every_study
def test_a_life_table_with_ax_keeps_its_life_expectancy(expectancy, study):
    assert expectancy(study, LIFE) == pytest.approx(E70, abs=1e-5)


@every_study
def test_it_is_matched_and_scaled_in_one_way(expectancy, study):
    plain = expectancy(study, LIFE)
    assert expectancy(study, LIFE.replace({"female": "F", "male": "Men"})) == pytest.approx(plain)
    coded = LIFE.replace({"female": 2, "male": 1})
    assert expectancy(study, coded).refused("--match-values sex=")
    assert expectancy(study, coded, "--match-values sex=female:2+male:1") == pytest.approx(plain)
    scaled = LIFE.assign(qx=LIFE["qx"] * 1000)
    assert expectancy(study, scaled).refused("-per 1000")
    assert expectancy(study, scaled, "--mortality-per 1000") == pytest.approx(plain)


# One of each kind of reader, for the rules that are applied before a table is placed on a grid.
every_reader = pytest.mark.parametrize(
    "study", [name for name in STUDIES if "1" not in name and "," not in name]
)


@every_reader
def test_ax_may_be_a_fraction(expectancy, study):
    shares = LIFE.assign(ax=LIFE["ax"] / 5, ex=np.where(LIFE["age"] == "95+", LAST, np.nan))
    flag = "--calibrate-ax" if "calibrated" in study else "--ax"
    assert expectancy(study, shares, f"{flag} fraction") == pytest.approx(E70, abs=1e-5)


@every_reader
def test_ax_may_follow_a_rule(expectancy, study):
    rates = LIFE[["age", "sex"]].assign(mx=0.1)
    flag = "--calibrate-ax" if "calibrated" in study else "--mortality-ax"
    assert expectancy(study, rates, f"{flag} constant") == pytest.approx(10, abs=1e-5)


@every_reader
def test_an_open_group_of_unknown_length_is_extended_unless_all_die(expectancy, study):
    # The force of mortality is the same at every age, and so stays in the open group.
    unknown = LIFE.assign(qx=np.where(LIFE["age"] == "95+", 1, 0.2), ax=([2.5] * 5 + [None]) * 2)
    before = 4.5 * (1 - 0.8**5) / 0.2
    assert expectancy(study, unknown) == pytest.approx(before - 0.8**5 * 5 / np.log(0.8), abs=1e-5)
    unlabelled = unknown.assign(age=unknown["age"].str[:2])
    dying = expectancy(study, unknown, "--close die")
    assert dying == pytest.approx(expectancy(study, unlabelled, "--close die"))
    assert dying < before + 0.8**5 * 2.6


def test_calibration_has_flags_of_its_own_and_a_saved_model_keeps_ax(expectancy, tmp_path):
    both = LIFE.assign(qx=LIFE["qx"] * 1000).replace({"female": 2, "male": 1})
    flags = "--calibrate-per 1000 --calibrate-match-values sex=female:2+male:1"
    assert expectancy("calibrated rates 5", both, flags) == pytest.approx(E70)
    for study in ("panel 5", "cross-section, linear"):
        expectancy(study, LIFE, f"--out {tmp_path / 'saved.mslt'}")
        table = mslt.load(tmp_path / "saved.mslt", "model").life_table(by="sex", ages="70:95")
        assert pick(table.expectancy(), sex="female", start="all", state="total")[
            "years"
        ] == pytest.approx(E70, abs=1e-5)


def test_ages_within_an_interval_follow_the_density_that_has_its_ax():
    q, ax = 0.4, 1.8
    table = Survival.from_columns(
        np.array([0.0, 5]),
        np.array([5, np.inf]),
        np.array([q, 1]),
        np.array([q / (5 - (5 - ax) * q), 0.25]),
        has_ax=True,
    )

    def area(tilt, power=0, end=5):
        return integrate.quad(lambda t: t**power * np.exp(tilt * t), 0, end)[0]

    tilt = optimize.brentq(lambda tilt: area(tilt, 1) / area(tilt) - ax, -5, 5)

    def alive(age):
        return 1 - q * area(tilt, end=age) / area(tilt)

    assert table.steps(np.array([0, 2.0]))[0] == pytest.approx(1 - alive(2))
    later = (integrate.quad(alive, 2, 5)[0] + (1 - q) * 4) / alive(2)
    assert table.ahead(np.array([0, 2.0])) == pytest.approx([5 - (5 - ax) * q + (1 - q) * 4, later])


@pytest.mark.parametrize("study", ["calibrated rates 5", "calibrated steps 1", "panel 5"])
def test_an_interval_without_deaths_has_none(expectancy, study):
    none = LIFE.assign(qx=LIFE["qx"].mask(LIFE["age"] == "70-74", 0))
    later = (E70 - (5 - (5 - AX[0]) * QX[0])) / ALIVE[1]
    assert expectancy(study, none) == pytest.approx(5 + later, abs=1e-5)


def test_timing_that_defeats_the_life_table_gets_a_warning():
    def codes(timing):
        steps = mslt.from_probabilities(
            moves(5, "probability", deaths=1), by="sex", radix="a", timing=timing
        )
        model = mslt.fit_panel(survivors(5), by="sex", step=5, mortality=LIFE, draws=0)
        notes = (*steps.calibrate(LIFE).notes, *model.life_table(timing=timing).notes)
        return {note.code for note in notes if note.is_warning}

    warnings = {"calibrated-survivors", "timing-over-ax"}
    assert warnings <= codes("start")
    assert not warnings & codes("a:b=end")


def test_a_survey_may_spell_one_sex_in_two_ways():
    mixed = people()
    mixed.loc[:500, "sex"] = mixed["sex"].replace({"female": "F"})
    model = mslt.fit_cross_section(mixed, mortality=LIFE, unhealthy="b", match="sex", draws=0)
    found = model.life_table(by="sex", ages="70:95").expectancy()
    for sex in ("F", "female"):
        assert pick(found, sex=sex, start="all", state="total")["years"] == pytest.approx(E70)
