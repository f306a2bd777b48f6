"""On a simulated ageing survey, each fault of follow-up does no harm or is warned of.

Run with -s to print the table of docs/validation.md.
"""

import itertools

import ageing_survey
import numpy as np
import pytest

import mslt

from support import years

FAULTS = {
    "jitter": {"jitter": 0.5},
    "skipped waves": {"skip": 0.15},
    "attrition": {"attrition": 0.1},
    "register": {"register": 2},
    "undated deaths": {"deaths": "wave"},
    "whole ages": {"whole": True},
}
CELLS = [cell for size in (0, 1, 2) for cell in itertools.combinations(FAULTS, size)]
PEOPLE, WITHIN = 200_000, 0.25
TRUTH = ageing_survey.truth(male=0, at=70)["healthy", "total"]
ADVICE = {
    "deaths-followed-longer": {"follow_up_end": "last-wave"},
    "skipped-waves": {"follow_up_end": "last-wave"},
    "deaths-at-waves": {"deaths": "interval"},
    "whole-ages": {"completed_years": True},
}
ABOUT_FOLLOW_UP = {
    *ADVICE.keys() - {"whole-ages"},
    *("untraced-drop-outs", "partial-steps", "deaths-seem-dated", "dated-onsets", "wave-order"),
}


def alarms(notes):
    return {note.code for note in notes if note.is_warning or note.code == "whole-ages"}


def run(fit, data, **flags):
    model = fit(data, "age + sex", draws=0, **flags)
    table = model.life_table({"sex": "f"}, ages="70:110", radix="healthy")
    return years(table) - TRUTH, alarms(model.notes)


def advised(fit, data, found):
    """Follow the advice of each run, until there is no more."""
    flags, (error, codes) = {}, found
    while more := {k: v for c in codes for k, v in ADVICE.get(c, {}).items() if k not in flags}:
        flags |= more
        error, codes = run(fit, data, **flags)
    return error, codes


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS, ids=lambda cell: " + ".join(cell) or "clean")
def test_a_fault_does_no_harm_or_its_advice_mends_it(cell):
    design = {name: value for fault in cell for name, value in FAULTS[fault].items()}
    data = ageing_survey.survey(PEOPLE, 1, **design)
    is_traced = "attrition" not in cell or "register" in cell
    default = {fit: run(fit, data) for fit in (mslt.fit_hazards, mslt.fit_panel)}
    mended = {fit: advised(fit, data, found) for fit, found in default.items()}
    if not is_traced and "skipped-waves" in default[mslt.fit_panel][1]:
        # The flag is wrong here and says so, which leaves the warning's other remedy.
        assert "untraced-drop-outs" in mended[mslt.fit_panel][1]
        mended[mslt.fit_panel] = mended[mslt.fit_hazards]
    figures = (
        f"{error:+.2f}{' W' * bool(codes)} | {mended[fit][0]:+.2f}"
        for fit, (error, codes) in default.items()
    )
    print(f"\n| {' + '.join(cell) or 'none'} | {' | '.join(figures)} |")
    for fit, (error, codes) in default.items():
        assert abs(error) < WITHIN or codes & ADVICE.keys()
        if not is_traced and "skipped waves" in cell:
            assert "untraced-drop-outs" in mended[fit][1]
        else:
            assert abs(mended[fit][0]) < WITHIN
            assert not mended[fit][1] & ABOUT_FOLLOW_UP


@pytest.mark.slow
@pytest.mark.parametrize("people", [300, 3000])
@pytest.mark.parametrize(
    "design", [{}, {"attrition": 0.1}, {"register": 2, "survivors": True}], ids=str
)
def test_clean_samples_seldom_get_a_warning(people, design):
    warned = 0
    for seed in range(40):
        visits, spells = (
            ageing_survey.survey(people, seed, **design),
            ageing_survey.spells(people, seed),
        )
        results = [fit(visits, "age", draws=0) for fit in (mslt.fit_hazards, mslt.fit_panel)]
        results.append(mslt.from_spells(spells, width=5))
        warned += any(alarms(each.notes) & ABOUT_FOLLOW_UP for each in results)
    assert warned <= 2


def interviewed(spells, last):
    """Censor survivors at their `last` interview, and keep every death, as a register would."""
    end = spells.groupby("id")["age_start"].transform("first") + last[spells["id"]]
    died = spells["to"].eq("dead").groupby(spells["id"]).transform("any")
    cut = spells.assign(
        age_end=spells["age_end"].clip(upper=end), to=spells["to"].where(spells["age_end"] <= end)
    )
    return cut.where(~died, spells).query("age_start < age_end")


def test_spells_with_a_register_are_mended_and_untraced_drop_outs_are_told():
    whole = ageing_survey.spells(4000, 1, years=12)
    flags = {"ages": "70:90", "width": 5, "radix": "healthy"}
    late = interviewed(whole, np.full(4000, 10.0))
    plain, mended = (
        mslt.from_spells(late, follow_up_end=end, **flags) for end in (None, "last-wave")
    )
    assert alarms(plain.notes) - alarms(mended.notes) == {"deaths-followed-longer"}
    assert years(mended) == pytest.approx(
        years(mslt.from_spells(ageing_survey.spells(4000, 1), **flags))
    )

    leaves = np.minimum(np.random.default_rng(1).exponential(15, 4000), 12)
    end = whole.groupby("id")["age_start"].transform("first") + leaves[whole["id"]]
    lost = whole.assign(
        age_end=whole["age_end"].clip(upper=end), to=whole["to"].where(whole["age_end"] <= end)
    )
    for data, is_traced in (
        (interviewed(whole, leaves), True),
        (lost.query("age_start < age_end"), False),
    ):
        found = mslt.from_spells(data, follow_up_end="last-wave", **flags)
        assert ("untraced-drop-outs" in alarms(found.notes)) != is_traced
