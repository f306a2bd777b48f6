import numpy as np
import pytest

import mslt
from mslt.inputs.records import People
from mslt.inputs.survey import SurveyOptions, read_survey
from mslt.io.reading import read
from mslt.stats.resampling import Clusters, Resampling

from support import design_covariance, frame, noted

# Cluster 1 of stratum a and cluster 1 of stratum b are different clusters.
ROWS = """
    stratum,psu,w,y
    a,1,1,1
    a,1,1,2
    a,2,2,7
    b,1,2,1
    b,2,3,2
    b,3,3,6
    """


def survey(text=ROWS):
    sheet = read(frame(text))
    return read_survey(sheet, np.arange(len(sheet)), None, SurveyOptions("w", "stratum", "psu"))


def variance(design, scores):
    return design.resampling.covariance([design.by_unit(scores)]).item()


def linearised(clusters):
    return Resampling(clusters, "normal", 0, 0, corrected=True)


def test_variance_of_a_total_by_hand():
    # The totals 3, 7 and 1, 2, 6 give 2/1 * (4 + 4) + 3/2 * (4 + 1 + 9) = 37.
    design, scores = survey(), frame(ROWS)[["y"]].to_numpy(dtype=float)
    assert variance(design, scores) == pytest.approx(37)
    assert design.freedom == 3
    assert design.weights.tolist() == [0.5, 0.5, 1, 1, 1.5, 1.5]


def test_a_cluster_outside_a_subgroup_keeps_its_place():
    # Without the last row the totals are 3, 7 and 1, 2, 0: 16 + 3/2 * 2 = 19.
    scores = frame(ROWS)[["y"]].to_numpy(dtype=float)[:5]
    assert variance(survey().take(np.arange(5)), scores) == pytest.approx(19)


def test_rao_wu_weights_reproduce_the_variance():
    clusters, replicates = survey().resampling.clusters, 40_000
    weights = clusters.resample(np.random.default_rng(1), replicates)
    assert weights[:, :2].sum(axis=1) == pytest.approx(2)
    assert weights[:, 2:].sum(axis=1) == pytest.approx(3)
    totals = weights @ [3, 7, 1, 2, 6]
    assert totals.mean() == pytest.approx(19, abs=4 * np.sqrt(37 / replicates))
    assert totals.var() == pytest.approx(37, rel=4 * np.sqrt(2 / replicates))


def test_the_sparse_covariance_of_shares_is_the_dense_one():
    random, rows = np.random.default_rng(2), 300
    clusters = Clusters(random.integers(12, size=rows), np.arange(13) % 3)
    cells, states, weights = (
        random.integers(4, size=rows),
        random.integers(3, size=rows),
        random.random(rows),
    )
    totals = np.bincount(cells * 3 + states, weights).reshape(4, 3)
    shares = totals / totals.sum(axis=1, keepdims=True)
    scores = np.zeros((rows, 4, 3))
    scores[np.arange(rows), cells] = np.eye(3)[states] - shares[cells]
    scores *= weights[:, None, None] / totals.sum(axis=1)[:, None]
    found = linearised(clusters).share_covariance(cells, states, weights, shares).toarray()
    assert found == pytest.approx(
        design_covariance(clusters.stratum, clusters.totals(scores.reshape(rows, -1))), abs=1e-15
    )


def test_cells_of_separately_drawn_people_are_independent():
    cells, states = np.arange(90) % 30, np.arange(90) // 60
    people = Clusters(np.arange(90), np.zeros(90, dtype=int))
    shares = np.tile([2 / 3, 1 / 3], (30, 1))
    assert linearised(people).share_covariance(cells, states, np.ones(90), shares).nnz == 30 * 4


def test_a_persons_rows_are_one_cluster():
    sheet = read(frame(ROWS))

    def design(codes, **given):
        people = People(np.array(codes), list("abcde"))
        return read_survey(sheet, np.arange(6), people, SurveyOptions(**given))

    assert design([0, 0, 1, 1, 2, 2], weight="w").resampling.unit.tolist() == [0, 0, 1, 1, 2, 2]
    assert noted(sheet.notes, "3 people", "2 degrees")
    assert not design([0, 0, 1, 1, 2, 2]).is_complex
    with pytest.raises(mslt.MsltError, match=r"row 4.*stratum.*other rows"):
        design([0, 1, 2, 2, 3, 4], strata="stratum")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("a,2,2,7", "a,2,-2,7", r"row 3.*no weight"),
        ("a,2,2,7", "a,2,,7", r"row 3.*no weight"),
        ("a,2,2,7", "a,,2,7", r"row 3.*psu.*design"),
        ("a,2,2,7", ",2,2,7", r"row 3.*stratum.*design"),
        ("psu", "unit", "no column for psu"),
    ],
)
def test_a_broken_design_is_refused(old, new, words):
    with pytest.raises(mslt.MsltError, match=words):
        survey(ROWS.replace(old, new))


def test_weights_cannot_all_be_zero():
    with pytest.raises(mslt.MsltError, match="every row has a weight"):
        read_survey(read(frame("w\n0\n0")), np.arange(2), None, SurveyOptions("w"))
