import numpy as np
import pandas as pd
import pytest

import mslt

from support import noted, pick, reference, shared

ABRIDGED = "data/sullivan_belgium_2004_females_abridged.csv"
DESIGN = {"weight": "weight", "strata": "stratum", "cluster": "psu"}


def by_age(table, state, column="years"):
    result = table.expectancy(at="all")
    return result.loc[result["state"] == state, column].to_numpy()


@pytest.mark.parametrize(("name", "first"), [("single", 66.573158), ("abridged", 66.542309)])
def test_belgium(name, first):
    expected = reference(f"sullivan_belgium_2004_{name}")
    table = mslt.sullivan(shared(expected["data"]))
    published = expected["published"]
    assert by_age(table, "healthy")[0] == pytest.approx(first, abs=5e-7)
    assert by_age(table, "healthy") == pytest.approx(published["dfle"], abs=1e-10)
    assert by_age(table, "total") == pytest.approx(published["ex"], abs=1e-10)
    totals = table.to_frame().query("state == 'total'")
    assert totals["l"].to_numpy() == pytest.approx(published["lx"], abs=1e-7)
    assert totals["L"].to_numpy() == pytest.approx(published["Lx"], abs=1e-7)


def test_belgium_variance_from_prevalence():
    published = reference("sullivan_belgium_2004_abridged")["published"]
    table = mslt.sullivan(shared(ABRIDGED), mortality_variance="none")
    assert by_age(table, "healthy", "se") == pytest.approx(
        published["se_prevalence_only"], abs=1e-8
    )
    assert not by_age(table, "total", "se").any()


def test_belgium_total_variance(cli):
    published = reference("sullivan_belgium_2004_abridged")["published"]
    flags = "--mortality-variance", "closed", "--at", "all", "--format", "csv"
    result = cli("sullivan", shared(ABRIDGED), *flags).frame
    variance = result.loc[result["state"] == "healthy", "se"].to_numpy() ** 2
    # The guide prints five decimals.
    assert variance == pytest.approx(published["total_variance_guide_2014"], abs=5e-6)


def test_belgium_with_institutions():
    published = reference("sullivan_belgium_2004_abridged")["published"]
    table = mslt.sullivan(
        shared(ABRIDGED), institutions="share_in_institutions", mortality_variance="none"
    )
    assert by_age(table, "healthy") == pytest.approx(published["dfle_with_institutions"], abs=1e-10)
    assert by_age(table, "healthy", "se") == pytest.approx(
        published["se_with_institutions"], abs=1e-8
    )


def test_belgium_single_years_with_the_surveys_age_groups():
    single = pd.read_csv(shared("data/sullivan_belgium_2004_females_single.csv"))
    groups = pd.read_csv(shared(ABRIDGED))[["age", "prevalence", "n"]]
    table = mslt.sullivan(groups, mortality=single.drop(columns="prevalence"))
    published = reference("sullivan_belgium_2004_single")["published"]
    assert by_age(table, "healthy") == pytest.approx(published["dfle"], abs=1e-10)


def nhanes(**options):
    return mslt.sullivan(
        shared("data/nhanes.csv"),
        age="age_group",
        state="high_chol",
        unhealthy="1",
        **DESIGN,
        **options,
    )


@pytest.fixture(scope="module")
def by_sex():
    return nhanes(mortality=shared("data/us_qx_2014_sex.csv"), by="sex")


def test_nhanes_prevalence_by_age_and_sex(by_sex):
    expected = reference("survey_nhanes")
    found = by_sex.details["observed"].query("state == 'unhealthy'")
    groups = pd.DataFrame(expected["by_group"])
    assert list(found["sex"]) == list(groups["sex"])
    for column in ("prevalence", "se"):
        assert found[column].to_numpy() == pytest.approx(groups[column].to_numpy(), abs=1e-11)
    assert found["n"].sum() == expected["n_used"]
    assert by_sex.details["rows"]["rows"].tolist() == [7846, 745]
    assert noted(by_sex.notes, "16 degrees of freedom")


def test_nhanes_overall_prevalence():
    expected = reference("survey_nhanes")["overall"]
    table = nhanes(mortality=pd.DataFrame({"age": [0], "mx": [0.0125]}), age_groups=200)
    share = pick(table.measure("share"), state="unhealthy")
    assert share["value"] == pytest.approx(expected["prevalence"], abs=1e-11)
    assert share["se"] == pytest.approx(expected["se"], abs=1e-10)


def test_nhanes_covariance_reaches_expectancies_and_contrasts(by_sex):
    # Unhealthy years are w'p, where w is the years lived in each age group; the variance is w'Vw.
    covariance = np.array(reference("survey_nhanes")["by_group_cov"])
    lived = by_sex.to_frame(cohort_size=1).query("state == 'total'")
    w = lived.groupby(["sex", np.minimum(lived["age"] // 20, 3)])["L"].sum().to_numpy()
    women, men = w * np.repeat([1, 0], 4), w * np.repeat([0, 1], 4)

    def error(gradient):
        return pytest.approx(np.sqrt(gradient @ covariance @ gradient), abs=1e-8)

    female, male = (pick(by_sex.expectancy(), sex=s, state="unhealthy") for s in ("female", "male"))
    assert female["se"] == error(women)
    assert male["se"] == error(men)
    gap = pick(by_sex.contrast("sex=female", "sex=male"), state="unhealthy")
    assert gap["se"] == error(women - men)
    assert abs(gap["se"] - np.hypot(female["se"], male["se"])) > 0.02
    ratio = pick(by_sex.contrast("sex=female", "sex=male", kind="ratio"), state="unhealthy")
    assert ratio["se"] == error(ratio["value"] * (women / female["years"] - men / male["years"]))
