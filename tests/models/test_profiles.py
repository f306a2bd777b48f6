import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mslt import MsltError, MsltWarning, datasets
from mslt.inputs.covariates import SIZE, SMALLEST_CELL, Covariates, pool_small, summarise_covariates
from mslt.inputs.formula import learn
from mslt.inputs.profiles import profile_matrices, read_profiles

from support import noted

# Ten women of weight 1 with incomes 1 to 10, and ten men of weight 3 with incomes 11 to 20. So
# women are 1/4, and the mean income is (5.5 + 3 * 15.5) / 4 = 13. Half of each sex is in region 2.
PEOPLE = pd.DataFrame(
    {"sex": ["f"] * 10 + ["m"] * 10, "region": [1, 2] * 10, "income": np.arange(1.0, 21)}
)
FORMULA = "age + I(age**2) + sex + C(region) + income"
COVARIATES = summarise_covariates(PEOPLE, np.repeat([1.0, 3.0], 10), [FORMULA])
DESIGN = learn(FORMULA, PEOPLE.assign(age=60.0))[0]


def rows(profiles, by=None, notes=None):
    """Return each profile's (man, region 2, income)."""
    _, found = read_profiles(COVARIATES, profiles, by, [] if notes is None else notes)
    return profile_matrices(DESIGN, found, pd.DataFrame({"age": [60.0]}))[:, 0, 3:]


@pytest.mark.parametrize(
    ("profile", "expected"),
    [
        (None, [0.75, 0.5, 13]),
        ("sex=f,region=2,income=7", [0, 1, 7]),
        (" sex = F , region=2.0", [0, 1, 13]),
        ("sex=f,means=own", [0, 0.5, 5.5]),
        ("sex=f,means=sex:m", [0, 0.5, 15.5]),
        ("means=sex:m+region:2", [1, 1, 16]),
        ({"means": {"sex": "m", "region": 2}}, [1, 1, 16]),
        ("sex=f,region=1,income=mean(own)", [0, 0, 5]),
        ("sex=f,means=own,income=mean", [0, 0.5, 13]),
        ("income=mean(sex:f),label=poor", [0.75, 0.5, 5.5]),
        ("sex=mix(f:1+m:1)", [0.5, 0.5, 13]),
        ({"sex": {"f": 1, "m": 0}}, [0, 0.5, 13]),
        ("income=mix(2:3+6:1)", [0.75, 0.5, 3]),
    ],
)
def test_profiles_by_hand(profile, expected):
    assert rows(profile)[0] == pytest.approx(expected)


def test_every_way_to_list_profiles_agrees():
    expected = [[0, 0.5, 3], [1, 0.5, 3]]
    frame = pd.DataFrame({"sex": ["f", "m"], "income": 3})
    for profiles in ("sex=f|m,income=3", {"sex": ["f", "m"], "income": 3}, frame):
        assert rows(profiles).tolist() == expected
    assert rows(["sex=f,income=3", {"sex": "m", "income": 3}]).tolist() == expected
    assert rows("income=3", by="sex").tolist() == expected


def test_labels_and_notes():
    notes = []
    labels, _ = read_profiles(
        COVARIATES, ["sex=f,income=3", "sex=m,means=own,label=b"], None, notes
    )
    assert labels.to_numpy().tolist() == [["f", "3", "all", ""], ["m", "mean", "own", "b"]]
    assert noted(notes, "Held at their means", "label=b", "region=1:0.5+2:0.5", "income=15.5")


def test_age_and_its_square_advance():
    _, found = read_profiles(COVARIATES, "sex=f", None, [])
    matrix = profile_matrices(DESIGN, found, pd.DataFrame({"age": [60.0, 70]}))
    assert matrix[0, :, 1:3].tolist() == [[60, 3600], [70, 4900]]


def test_a_value_outside_the_data_is_warned_about():
    with pytest.warns(MsltWarning, match=r"income=99 is outside the data \(1 to 20\)"):
        rows("income=99")


@pytest.mark.parametrize(
    ("profiles", "by", "words"),
    [
        ("Sex=f", None, r"not a covariate.*sex \(f, m\), region \(1, 2\), income"),
        ("sex=x", None, "not one of: f, m"),
        ("region=3", None, "not one of: 1, 2"),
        ("age=70", None, "not a covariate"),
        ("income=lots", None, "needs a number"),
        ("income=nan", None, "needs a number"),
        ("sex", None, "NAME=VALUE"),
        ("sex=f,sex=m", None, "twice"),
        (["sex=f", "sex=F"], None, "twice"),
        ({"sex": []}, None, "empty list"),
        ("means=own", None, "needs a group"),
        ("sex=f,region=1,income=1,means=white", None, "no group"),
        ("means=sex:x", None, "takes the values f, m"),
        ("means=income:3", None, "too many values"),
        ("means=sex:f+sex:m", None, "twice"),
        ("sex=mix(f:-1+m:2)", None, "not negative"),
        ("sex=mix(mean:1)", None, "plain values"),
        (None, "income", "too many values"),
        ("sex=f", "sex", "both --by and"),
        ({"income": range(100_001)}, None, "the limit is 100,000"),
    ],
)
def test_mistakes_are_explained(profiles, by, words):
    with pytest.raises(MsltError, match=words):
        rows(profiles, by)


def test_data_may_use_the_reserved_words():
    frame = pd.DataFrame({"label": ["mean", "a|b", "x, y"] * 5, "means": np.arange(15.0)})
    covariates = summarise_covariates(frame, np.ones(15), [])
    for level in frame["label"][:3]:
        _, [found] = read_profiles(covariates, f"label={level},means=2", None, [])
        assert found.fixed == {"label": level, "means": 2}


NAMES = st.sampled_from(["sex", "region", "income", "means", "label", "Sex", ""])
PIECES = [*"fm120|:+(),=-. ", "mean", "mean(", "mix(", "own", "all", "sex:", "region:", "1e308"]
VALUES = st.lists(st.sampled_from(PIECES), max_size=6).map("".join)


@settings(max_examples=100)
@given(st.dictionaries(NAMES, VALUES, max_size=2))
def test_any_text_gives_shares_that_add_up_or_one_refusal(given):
    try:
        text = ",".join(f"{name}={value}" for name, value in given.items())
        labels, found = read_profiles(COVARIATES, text, None, [])
    except MsltError:
        return
    assert len(labels) == len(found)
    for profile in found:
        assert profile.weights.sum() == pytest.approx(1)
        assert set(profile.rows["sex"]) <= {"f", "m"}
        assert np.isfinite(profile.rows["income"]).all()


@settings(max_examples=12)
@given(st.sampled_from("fm"), st.floats(-1e6, 1e6), st.permutations(range(3)))
def test_text_in_any_order_equals_python_values(sex, income, order):
    parts = [f"sex={sex}", f"income={income!r}", "region=2"]
    text = ",".join(parts[place] for place in order)
    assert rows(text)[0].tolist() == [sex == "m", 1, income]
    assert rows({"sex": sex, "income": income, "region": 2})[0].tolist() == [sex == "m", 1, income]


@given(st.integers(0, 10**6), st.integers(5, 300))
def test_every_pool_is_large_enough(seed, people):
    random = np.random.default_rng(seed)
    codes, sizes = np.unique(random.geometric(0.6, (people, 3)), axis=0, return_counts=True)
    assert np.bincount(pool_small(codes, sizes), sizes).min() >= SMALLEST_CELL


@pytest.fixture(scope="module")
def survey():
    frame = datasets.load("nmes1988")[["gender", "afam", "region", "health", "school", "income"]]
    frame = frame.assign(band=frame["school"] // 4)
    return frame, summarise_covariates(frame, 1 + np.arange(len(frame)) % 3, [])


def test_what_is_saved_describes_no_small_cell(survey):
    frame, covariates = survey
    record = covariates.record()
    alone = covariates.cells.loc[covariates.cells[SIZE] == 1, "income"]
    saved = pd.concat([record["cells"], record["pools"]["totals"]])
    assert len(alone) > 10
    assert not set(alone) & set(saved["income"])
    assert saved[SIZE].min() >= SMALLEST_CELL
    assert saved[SIZE].sum() == len(frame)


def test_a_loaded_summary_is_exact_or_says_that_it_is_not(survey):
    _, covariates = survey
    loaded = Covariates.from_record(Covariates.from_record(covariates.record()).record())
    assert loaded.values("band") == [0, 1, 2, 3, 4]
    for group in ({}, {"afam": "yes"}, {"afam": "no", "gender": "male"}):
        notes = []
        for name, shares in loaded.means(group, notes).items():
            exact = covariates.means(group, [])[name]
            assert [*shares, *shares.values()] == pytest.approx([*exact, *exact.values()])
        assert not notes
    with pytest.warns(MsltWarning, match="band=4 are approximate"):
        [approximate] = loaded.means({"band": 4}, [])["income"]
    assert [approximate] == pytest.approx(
        list(covariates.means({"band": 4}, [])["income"]), rel=0.1
    )


def test_one_person_with_many_rows_is_still_a_small_cell():
    frame = pd.DataFrame({"g": ["a"] * 13 + ["b"] * 13, "income": np.arange(26.0)})
    covariates = summarise_covariates(frame, np.ones(26), [], sizes=np.repeat([1 / 13, 1], 13))
    assert covariates.record()["cells"].empty
    with pytest.raises(MsltError, match="fewer than 5 people have g=a"):
        covariates.means({"g": "a"}, [])
