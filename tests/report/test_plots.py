"""Each plot draws the numbers that the table gives."""

from itertools import combinations, pairwise
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.patches import FancyArrowPatch, StepPatch

import mslt
from mslt import MsltError, datasets

from support import pick, shared

SEXES = {"contrast": "sex=female", "versus": "sex=male"}


@pytest.fixture(scope="module")
def table():
    return mslt.from_rates(datasets.load("rates"), by="sex", draws=60, seed=1)


@pytest.fixture(scope="module")
def regions():
    return mslt.from_rates(shared("data/australia_2006_2011_approximate_rates.csv"), by="sex")


def titles(ax):
    return [panel.get_title("left") for panel in ax.figure.axes]


def legend(ax):
    (found,) = ax.figure.legends
    return dict(zip((t.get_text() for t in found.get_texts()), found.legend_handles, strict=True))


def heights(area, age):
    points = area.get_paths()[0].vertices
    own = points[points[:, 0] == age, 1]
    return own.min(), own.max()


def test_survivors_are_stacked_by_state(table):
    ax = table.plot("survivors")
    assert titles(ax) == ["Women", "Men"]
    alive = table.to_frame(80, cohort_size=100)
    healthy, total = (pick(alive, sex="female", state=s)["l"] for s in ("healthy", "total"))
    assert heights(ax.collections[0], 80) == pytest.approx((0, healthy))
    assert heights(ax.collections[1], 80) == pytest.approx((healthy, total))


def test_expectancies_have_bands_at_the_level_asked_for(table):
    ax = table.plot("expectancy", level=0.8, only={"sex": "male", "state": "healthy"})
    rows = table.expectancy("all", level=0.8).query("sex == 'male' and start == 'all'")
    rows = rows[rows["state"] == "healthy"]
    assert ax.lines[0].get_xydata() == pytest.approx(rows[["age", "years"]].to_numpy())
    assert heights(ax.collections[0], 75) == pytest.approx(pick(rows, age=75)[["lower", "upper"]])
    assert "80% confidence interval" in legend(ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Age (years)", "Expected years")


def test_groups_are_dots_on_their_intervals(table):
    ax = table.plot("groups", at=80, only="state=disabled")
    rows = table.expectancy(80).query("start == 'all' and state == 'disabled'")
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["Women", "Men"]
    assert ax.lines[0].get_xdata() == pytest.approx(rows["years"].to_numpy())
    ends = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    assert ends == pytest.approx(rows[["lower", "upper"]].to_numpy())
    assert "at age 80" in ax.get_xlabel()


def test_a_contrast_is_drawn_against_no_difference(table):
    ax = table.plot("groups", ratio=True, only="state=total,start=all", **SEXES)
    ratio = pick(table.contrast(*SEXES.values(), kind="ratio"), start="all", state="total")
    assert ax.lines[0].get_xdata() == pytest.approx([ratio["value"]])
    assert list(ax.lines[1].get_xdata()) == [1, 1]
    assert "ratio of women to men" in ax.get_xlabel()


def test_transitions_leave_out_the_open_interval(table):
    ax = table.plot("transitions", only="sex=male,start=healthy,state=dead")
    rows = table.measure("transitions").query("sex == 'male' and start == 'healthy'")
    expected = rows.loc[rows["state"] == "dead", ["age", "value"]].to_numpy()
    assert expected[-1, 1] == pytest.approx(1)
    assert ax.lines[0].get_xydata() == pytest.approx(expected[:-1])
    assert ax.get_ylabel() == "Probability per 5 years"


def test_a_model_is_drawn_against_what_was_observed():
    model = mslt.fit_panel(
        datasets.load("panel"), "age", id="id", age="age", state="state", draws=0
    )
    ax = model.life_table().plot("transitions", only={"from": "healthy", "to": "dead"})
    rows = model.details["fitted"].query("`from` == 'healthy' and to == 'dead'")
    assert ax.lines[0].get_ydata() == pytest.approx(rows["fitted"].to_numpy())
    assert np.asarray(ax.collections[0].get_offsets())[:, 1] == pytest.approx(rows["observed"])


def test_the_diagram_counts_each_move():
    # Of 100 in a, 0.3 / (0.3 + 0.1) go to b and die there, and the other 25 die in a.
    moves = {"from": ["a", "a", "b"], "to": ["b", "dead", "dead"], "rate": [0.3, 0.1, 0.5]}
    ax = mslt.from_rates(pd.DataFrame({"age": 0, **moves}), radix="a").plot("diagram")
    assert [t.get_text() for t in ax.texts] == ["A", "B", "Dead", "75.0", "25.0", "75.0"]
    assert sum(isinstance(patch, FancyArrowPatch) for patch in ax.patches) == 3


def test_the_heat_map_has_age_across_and_duration_up():
    table = mslt.from_durations(datasets.load("durations"))
    ax = table.plot("durations", only="start=married")
    cell = pick(
        table.measure("duration-expectancy", 40), start="married", duration=3, state="married"
    )
    assert ax.collections[0].get_array()[3, 40 - 18] == pytest.approx(cell["years"])


@pytest.mark.parametrize("split", ["age,move", "age", "move"])
def test_decomposition_bars_add_up_to_the_gap(table, split):
    ax = table.plot("decomposition", split=split, only="state=healthy", **SEXES)
    gap = pick(table.contrast(*SEXES.values()), start="all", state="healthy")["years"]
    sizes = [bar.get_width() if split == "move" else bar.get_height() for bar in ax.patches]
    assert sum(sizes) == pytest.approx(gap)


def test_traces_and_histograms_show_the_draws(table):
    only = {"sex": "male", "state": "healthy"}
    draws = table.to_xarray()["draws"].sel(start="all", age=70, **only).to_numpy()
    assert table.plot("trace", only=only).lines[0].get_ydata() == pytest.approx(draws)
    ax = table.plot("histogram", only=only)
    (bars,) = (patch.get_data() for patch in ax.patches if isinstance(patch, StepPatch))
    counts = np.histogram(draws, bars.edges)[0]
    assert counts.sum() == 60
    assert bars.values / bars.values.max() == pytest.approx(counts / counts.max())
    row = pick(table.expectancy(), start="all", **only)
    assert ax.lines[0].get_xdata() == pytest.approx(row[["lower", "upper"]])


def test_eight_states_keep_their_own_colours_in_every_plot(regions):
    only = {"sex": "f", "start": "NT"}
    areas = legend(regions.plot("survivors", only=only))
    colours = {state: to_hex(area.get_facecolor()) for state, area in areas.items()}
    assert len(set(colours.values())) == 8
    bars = legend(regions.plot("groups", only=only))
    assert {state: to_hex(bar.get_facecolor()) for state, bar in bars.items()} == colours
    for kind in ("expectancy", "transitions"):
        lines = legend(regions.plot(kind, only=only | {"state": ["SA", "WA"]}))
        assert [to_hex(line.get_color()) for line in lines.values()] == [
            colours["SA"],
            colours["WA"],
        ]


def test_labelled_profiles_are_named_by_label_and_by_what_else_differs():
    labels = pd.DataFrame({"label": ["low", "high"], "school": [8, 16]})
    rows = datasets.load("rates").merge(labels, how="cross")
    ax = mslt.from_rates(rows, by="label,school,sex").plot("survivors")
    assert titles(ax)[:2] == ["High, women", "High, men"]


def test_one_panel_goes_in_the_users_axes(table):
    _, (left, _) = pyplot.subplots(1, 2)
    assert table.plot("expectancy", only="sex=male", ax=left) is left
    assert len(left.lines) == 3
    with pytest.raises(MsltError, match="2 panels"):
        table.plot("expectancy", ax=left)


@pytest.mark.parametrize(
    ("kind", "settings", "words"),
    [
        ("pie", {}, "Choose from: survivors"),
        ("survivors", {"at": 80}, "`at` does not apply"),
        ("survivors", {"only": "sex=x"}, "female, male"),
        ("survivors", {"only": "colour=red"}, "`only` names 'colour'"),
        ("expectancy", {"at": 80}, "several ages"),
        ("groups", {"measure": "table"}, "one value to a row"),
        ("groups", {"contrast": "sex=male"}, "two groups"),
        ("trace", {"measure": "table"}, "no draws"),
        ("durations", {}, "depend on duration"),
        ("decomposition", {}, "contrast="),
    ],
)
def test_a_plot_that_cannot_be_drawn_says_why(table, kind, settings, words):
    with pytest.raises(MsltError, match=words):
        table.plot(kind, **settings)
    assert not pyplot.get_fignums()


def test_steps_of_the_delta_method_are_not_drawn_as_draws():
    table = mslt.sullivan(datasets.load("prevalence"), by="sex")
    with pytest.raises(MsltError, match="not draws"):
        table.plot("histogram")
    assert set(table.to_xarray()) == {"years", "se", "lower", "upper"}


def test_a_crowded_plot_is_refused(regions):
    with pytest.raises(MsltError, match="`only`"):
        regions.plot("decomposition", at=[0, 5, 10, 15, 20], contrast="sex=f", versus="sex=m")


@pytest.mark.parametrize(
    ("form", "start"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?x")]
)
def test_the_command_writes_each_form_and_labels_stay_text(cli, write, tmp_path, form, start):
    rows = [f"{age},{state},dead,0.1" for age in (0, 5) for state in (r"$\oops$", "_a<b")]
    source, out = write("\n".join(["age,from,to,rate", *rows])), tmp_path / f"figure.{form}"
    run = cli("rates", source, "--radix", "_a<b", "--plot", "survivors", "--out", out)
    assert (run.status, run.out) == (0, "")
    assert "Figure: Survivors" in run.err
    assert out.read_bytes().startswith(start)
    if form == "svg":
        assert {r"$\oops$", "_a<b"} <= set(ElementTree.parse(out).getroot().itertext())


def test_a_trend_has_a_line_and_a_band_for_each_group(years):
    ax = years.plot("trend", along="year", only="sex=male,state=healthy")
    rows = years.expectancy().query("sex == 'male' and start == 'all' and state == 'healthy'")
    rows = rows[rows["education"] == "high"]
    assert next(iter(legend(ax))) == "High education"
    assert ax.lines[0].get_xydata() == pytest.approx(rows[["year", "years"]].to_numpy())
    limits = pick(rows, year=2010)[["lower", "upper"]]
    assert heights(ax.collections[0], 2010) == pytest.approx(limits)


def test_a_trend_along_categories_names_each_in_the_order_asked_for(years):
    ax = years.plot("trend", along="education", order="low,medium", only="sex=male,year=2020")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["low", "medium", "high"]


def test_a_ranking_draws_every_area_in_order_and_names_the_ends(areas):
    ax = areas.plot("ranking", only="sex=male,state=total")
    rows = areas.expectancy().query("sex == 'male' and start == 'all' and state == 'total'")
    rows = rows.sort_values("years")
    assert ax.lines[0].get_ydata() == pytest.approx(rows["years"].to_numpy())
    highest, lowest = (text.get_text().split("\n") for text in ax.texts)
    assert highest[1] == "{area} ({years:.1f})".format(**rows.iloc[-1])
    assert lowest[-1] == "{area} ({years:.1f})".format(**rows.iloc[0])


@pytest.fixture(scope="module")
def fitted():
    visits = datasets.load("visits").query("id <= 500")
    model = mslt.fit_hazards(visits, "age + sex", draws=0)
    return model.life_table(by="sex", ages="60:100", radix="healthy")


@pytest.mark.parametrize(
    ("measure", "scale", "words"),
    [
        (None, "log", "Hazard ratio"),
        ("hazard-ratios", "log", "Hazard ratio"),
        ("coefficients", "linear", "Coefficient"),
    ],
)
def test_a_forest_plot_draws_ratios_about_1_and_coefficients_about_0(fitted, measure, scale, words):
    ax = fitted.plot("forest", measure=measure)
    rows = fitted.details["coefficients"].query("term != 'Intercept'")
    expected = rows[["estimate", "lower", "upper"]].to_numpy()
    expected = np.exp(expected) if scale == "log" else expected
    *dots, reference = ax.lines
    ends = [segment[:, 0] for bars in ax.collections for segment in bars.get_segments()]
    assert np.concatenate([line.get_xdata() for line in dots]) == pytest.approx(expected[:, 0])
    assert ends == pytest.approx(expected[:, 1:])
    assert list(reference.get_xdata()) == [scale == "log"] * 2
    assert (ax.get_xscale(), ax.get_xlabel().partition(" (")[0]) == (scale, words)
    assert min(ax.get_xticks()) < (scale == "log") < max(ax.get_xticks())


def test_a_forest_plot_of_a_logit_has_odds_ratios():
    model = mslt.fit_panel(datasets.load("panel").query("id <= 900"), "age + sex", draws=0)
    ax = model.life_table(by="sex").plot("forest", only="from=healthy,to=dead")
    rows = model.coefficients.query("`from` == 'healthy' and to == 'dead' and term != 'Intercept'")
    assert ax.lines[0].get_xdata() == pytest.approx(np.exp(rows["estimate"].to_numpy()))
    assert ax.get_xlabel().startswith("Odds ratio")
    with pytest.raises(MsltError, match="this is a logit"):
        model.life_table(by="sex").plot("forest", measure="hazard-ratios")


def test_ages_beyond_the_data_are_marked_and_a_start_there_is_warned_of(fitted):
    ax = fitted.plot("expectancy", only="sex=male")
    assert "Ages beyond the data" in legend(ax)
    hatched = ax.patches[0]
    assert (hatched.get_x(), hatched.get_width()) == pytest.approx((60, 10), abs=0.1)
    ticks = fitted.plot("groups", at=[60, 80], only="sex=male,start=all").get_yticklabels()
    assert ["beyond" in tick.get_text() for tick in ticks] == [True, False]
    assert [note.is_warning for note in fitted.notes if note.code == "extrapolated"] == [True]


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("years", "groups"),
        ("years", "histogram"),
        ("years", "trend"),
        ("areas", "ranking"),
        ("areas", "survivors"),
    ],
)
def test_many_groups_fit_a_page_with_no_words_cut_or_overlapping(request, name, kind):
    figure = request.getfixturevalue(name).plot(kind).figure
    assert (figure.get_size_inches() * 2.54 <= (18.1, 23)).all()
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert min(drawn.x0, drawn.y0) >= 0
    assert (drawn.max <= figure.get_size_inches()).all()
    rows = [tick.get_window_extent() for tick in figure.axes[0].get_yticklabels()]
    assert not any(first.overlaps(second) for first, second in pairwise(rows))
    assert not any("…" in text.get_text() for ax in figure.axes for text in ax.texts)


def test_labels_read_as_an_author_writes_them(years):
    ax = years.plot("survivors", only="education=low,year=2010")
    assert titles(ax) == ["Women, low education, 2010", "Men, low education, 2010"]


def test_the_numbers_of_crossing_arrows_stay_apart():
    ax = mslt.from_rates(datasets.load("regions")).plot("diagram")
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) == 4 + 9
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
