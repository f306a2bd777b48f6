import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import mslt

from support import matrix, noted, pick, reference, shared, years

REGIONS = ["slovenia", "rest_of_yugoslavia"]


def by_age(result, value):
    return np.array([matrix(rows, REGIONS, REGIONS, value) for _, rows in result.groupby("age")])


@pytest.fixture
def yugoslavia():
    return mslt.from_rates(shared("data/yugoslavia_1961_females.csv"), method="linear")


def test_yugoslavia_expectancies(yugoslavia):
    known = reference("yugoslavia_1961_females")
    found = matrix(yugoslavia.expectancy(), REGIONS, REGIONS)
    assert found[0].round(3).tolist() == [64.899, 7.579]
    # Eighteen person-years, each printed to five decimals.
    assert_allclose(found, known["e0_by_summing_published_Lx"], rtol=0, atol=18 * 5e-6)
    exponential = mslt.from_rates(shared("data/yugoslavia_1961_females.csv")).expectancy()
    assert_allclose(
        matrix(exponential, REGIONS, REGIONS), known["check"]["e0_exponential"], atol=5e-6, rtol=0
    )


def test_yugoslavia_survivors_and_person_years(yugoslavia):
    published = reference("yugoslavia_1961_females")["published"]
    table = yugoslavia.to_frame(by_birth=True)
    assert_allclose(by_age(table, "l"), published["lx"], rtol=0, atol=0.5)
    # The reference's own check finds its typed values 5.3e-6 from the exact ones.
    assert_allclose(by_age(table, "L") / 100_000, published["Lx"], rtol=0, atol=5.4e-6)
    dying = yugoslavia.measure("transitions").query("state == 'dead'")
    found = dying.pivot(index="age", columns="start", values="value")[REGIONS]
    assert_allclose(found, published["death_probability"], rtol=0, atol=5e-7)


def test_yugoslavia_survivorship_ratios(yugoslavia):
    known = reference("yugoslavia_1961_females")
    expected = np.array(known["published"]["survivorship_Sx"])
    for slip in known["check"]["suspected_typing_errors_in_Sx"]:
        cell = slip["age"] // 5, REGIONS.index(slip["origin"]), REGIONS.index(slip["dest"])
        expected[cell] = slip["computed"]
    found = by_age(yugoslavia.measure("survivorship-ratios"), "value")
    # As above: the reference's own check is 6.33e-7.
    assert_allclose(found, expected, rtol=0, atol=6.4e-7)


def test_rates_come_back_from_a_printed_table(yugoslavia, tmp_path):
    given = pd.read_csv(shared("data/yugoslavia_1961_females.csv"))
    yugoslavia.to_frame(by_birth=True).round(3).to_csv(tmp_path / "table.csv", index=False)
    rebuilt = mslt.from_rates(tmp_path / "table.csv")
    assert noted(rebuilt.notes, "equation 8")
    for table, tolerance in (yugoslavia, 1e-13), (rebuilt, 1e-7):
        rates = table.measure("rates").rename(columns={"start": "from", "state": "to"})
        both = given.merge(rates)
        assert len(both) == len(given)
        assert_allclose(both["value"], both["events"] / both["exposure"], rtol=0, atol=tolerance)


def test_austria_with_ax():
    published = reference("austria_1992_males")["published"]
    table = mslt.from_rates(shared("data/austria_1992_males.csv"))
    assert round(years(table), 3) == 72.889
    rows = table.to_frame().query("state == 'alive'")
    assert_allclose(rows["l"], published["lx"], rtol=0, atol=0.5)
    assert_allclose(rows["L"], published["Lx"], rtol=0, atol=0.5)
    assert_allclose(rows["e"], published["ex"], rtol=0, atol=5e-4)


def test_australia_by_sex_equals_a_plain_loop(cli):
    path = shared("data/australia_2006_2011_approximate_rates.csv")
    result = cli("rates", path, "--by", "sex", "--format", "csv").frame
    for sex, rows in pd.read_csv(path).groupby("sex"):
        regions, expected = sorted(set(rows["from"])), None
        assert len(regions) == 8
        for _, at_age in sorted(rows.groupby("age"), reverse=True):
            rates = at_age.pivot(index="from", columns="to", values="rate").fillna(0)
            q = rates.loc[regions, regions].to_numpy() - np.diag(rates.loc[regions].sum(axis=1))
            stay, p = np.linalg.inv(-q), expm(5 * q)
            expected = stay if expected is None else stay @ (np.eye(8) - p) + p @ expected
        assert_allclose(matrix(result[result["sex"] == sex], regions, regions), expected, atol=1e-9)


@pytest.mark.parametrize("method", ["linear", "exponential"])
def test_parity_without_deaths(cli, tmp_path, method):
    known = reference("hfd_parity")
    rates = pd.read_csv(shared("data/hfd_parity_rates.csv")).query("year in (1990, 2016)")
    rates.to_csv(tmp_path / "parity.csv", index=False)
    flags = "--absorbing none --close stop --blank zero --by country,year --radix parity0=1"
    output = "--measure table --cohort-size 10000 --format csv"
    table = cli("rates", tmp_path / "parity.csv", "--method", method, *f"{flags} {output}".split())
    groups = table.frame.query("state != 'total'").groupby(["country", "year"])
    assert len(groups) == 4
    for (country, year), rows in groups:
        survivors = rows.pivot(index="age", columns="state", values="l").to_numpy()
        assert_allclose(survivors.sum(axis=1), 10_000)
        # The database has a rule of its own; the reference records how far each method is from it.
        distance = np.abs(survivors - known["published"][f"{country}_{year}"]["lx"]).max()
        assert distance == pytest.approx(
            known["check"][f"{country}_{year}"][method]["max_abs_lx"], abs=0.05
        )


def test_parity_in_1963_is_reported_only_where_it_has_rates():
    rates = pd.read_csv(shared("data/hfd_parity_rates.csv")).query("year == 1963")
    rates.loc[rates["age"] < 45, "rate"] = rates["rate"].fillna(0)
    table = mslt.from_rates(rates, absorbing="none", close="stop", radix="parity0")
    assert pick(table.expectancy(until=45), start="all", state="total")["years"] == pytest.approx(
        33
    )
    with pytest.raises(mslt.MsltError, match=r"at age 45 has a blank rate"):
        table.expectancy()
