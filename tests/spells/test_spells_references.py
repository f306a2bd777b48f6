import numpy as np
import pandas as pd
import pytest

import mslt

from support import noted, pick, reference, shared, years

MGUS = "data/mgus2_spells.csv"
FROM_60 = {"method": "aalen-johansen", "radix": "mgus"}


def test_events_and_exposure_match_pyears(cli):
    flags = ["--ages", "20:100", "--width", 5, "--by", "sex", "--measure", "events"]
    found = cli("spells", shared(MGUS), *flags, "--format", "csv").frame
    expected = pd.DataFrame(reference("mgus2")["occurrence_exposure"])
    both = found.merge(expected.rename(columns={"age_lo": "age"}), on=["sex", "age", "from", "to"])
    assert len(both) == len(found) == len(expected)
    assert (both["events_x"] == both["events_y"]).all()
    assert (both["events_x"] != both["events_if_left_closed"]).any()
    assert both["exposure"].to_numpy() == pytest.approx(both["person_years"].to_numpy(), abs=1e-7)


def test_restricted_means_from_the_command_line(cli):
    flags = ["--method", "aalen-johansen", "--ages", 60, "--radix", "mgus", "--until", 90]
    found = cli("spells", shared(MGUS), *flags, "--format", "csv").frame
    assert pick(found, start="all", state="mgus")["years"] == pytest.approx(13.882812, abs=5e-7)
    assert pick(found, start="all", state="pcm")["years"] == pytest.approx(0.465137, abs=5e-7)


@pytest.mark.parametrize("group", ["all", "female", "male"])
def test_aalen_johansen_matches_survfit(group):
    expected = reference("mgus2")["aalen_johansen"][group]
    spells = pd.read_csv(shared(MGUS))
    spells = spells if group == "all" else spells[spells["sex"] == group]
    table = mslt.from_spells(spells, ages="60:95", **FROM_60)
    for until in (80, 90):
        means = expected["restricted_mean"][f"to_age_{until}"]
        for state in ("mgus", "pcm"):
            assert years(table, state=state, until=until) == pytest.approx(means[state], abs=1e-8)
    shares = table.to_frame(at=expected["ages"], cohort_size=1).query("state != 'total'")["l"]
    assert shares.to_numpy().reshape(-1, 2) == pytest.approx(
        np.array(expected["occupation"])[:, :2], abs=1e-10
    )


def test_a_briefly_empty_risk_set_is_named():
    table = mslt.from_spells(shared(MGUS), ages="60:89", by="sex", **FROM_60)
    assert noted(table.notes, "Warning", "sex=male", "nobody at risk", "pcm at age 63.4167")


def test_bootstrap_errors_match_greenwoods():
    expected = reference("mgus2")["aalen_johansen"]["all"]
    draws = 1000
    table = mslt.from_spells(shared(MGUS), ages="60:60", width=20, draws=draws, seed=1, **FROM_60)
    at_80 = table.measure("transitions").query("start == 'mgus'")
    assert at_80["value"].to_numpy() == pytest.approx(expected["occupation"][3], abs=1e-10)
    # A bootstrap standard error has a relative Monte Carlo error of 1 / sqrt(2 draws).
    greenwood = expected["occupation_se_greenwood"][3]
    assert at_80["se"].to_numpy() == pytest.approx(greenwood, rel=4 / np.sqrt(2 * draws))
