"""What the report says, and how it behaves in a real browser."""

import hashlib
import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import pytest

import mslt
from mslt import datasets
from mslt.cli import app
from mslt.notes import Note
from mslt.report import headline, methods, page, wording
from mslt.results import measures

from support import frame, pick

HOSTILE = "<img src=x onerror=alert(1)></svg>"
CHROMIUM_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
)
# Chromium's window cannot be as narrow as a phone, but a frame can.
PROBE = """<!DOCTYPE html><body><pre id="found"></pre>
<iframe src="report.html" width="1280" height="800"></iframe>
<iframe src="report.html" width="360" height="640"></iframe>
<script>
const views = [...document.querySelectorAll("iframe")];
onload = () => found.textContent = JSON.stringify(views.map(f => {
  const page = f.contentDocument, all = query => [...page.querySelectorAll(query)];
  const shown = query => all(query).filter(e => e.getBoundingClientRect().width);
  const ids = all("[id]").map(e => e.id);
  const targets = all("[href^='#'], [clip-path]").map(
    e => (e.getAttribute("href") ?? e.getAttribute("clip-path")).match(/#([^)]+)/)[1]);
  return {
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    text: page.body.innerText,
    active: all("script, img, iframe, object, link[rel=stylesheet]").length,
    fetched: f.contentWindow.performance.getEntriesByType("resource").length,
    figures: shown("figure svg").map(e => e.getBoundingClientRect().height),
    clipped: shown("svg text, .paper td").filter(e => {
      const own = e.getBoundingClientRect();
      const box = (e.ownerSVGElement ?? page.body).getBoundingClientRect();
      return own.left < box.left - 1 || own.right > box.right + 1
        || own.top < box.top - 1 || own.bottom > box.bottom + 1;
    }).map(e => [e.textContent, e.ownerSVGElement?.ariaLabel]),
    smallest_type: Math.min(...shown("svg text").map(
      e => parseFloat(getComputedStyle(e).fontSize) * e.ownerSVGElement.getScreenCTM().a)),
    drawn_labels: all("svg text").map(e => e.textContent),
    repeated_ids: ids.length - new Set(ids).size,
    broken_links: targets.filter(id => !page.getElementById(id)).length,
  };
}));
</script>"""


def words(path):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", path.read_text("utf-8"))).split())


def lead(table, **question):
    subject = table._subject(question)
    return headline.sentences(subject, subject.frame())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A folder with a report on a contrast between hostile labels."""
    folder = tmp_path_factory.mktemp("report")
    panel = datasets.load("panel").replace({"disabled": HOSTILE})
    panel.to_csv(folder / "panel.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        status = app.run(
            [
                *("panel", "panel.csv", "--formula", "age + sex", "--by", "sex", "--draws", "30"),
                *("--seed", "7", "--contrast", "sex=female", "--versus", "sex=male"),
                *("--out", "report.html"),
            ]
        )
    assert status == 0
    return folder


def test_the_report_has_every_part(folder):
    text = words(folder / "report.html")
    model = mslt.fit_panel(folder / "panel.csv", "age + sex", id="id", age="age", state="state")
    table = model.life_table(by="sex", draws=30, seed=7)
    gap = pick(table.contrast("sex=female", "sex=male"), start="all", state="total")
    assert f"{gap['years']:.1f} more years ({gap['lower']:.1f} to {gap['upper']:.1f})." in text
    assert f"{gap['years']:.3f} {gap['se']:.3f}" in text
    assert [note for note in table.notes if note not in text] == []
    assert f"{model.coefficients['estimate'].iloc[0]:.5f}" in text
    for part in ("Account of rows", "Model diagnostics", "observed (dots", "MPIDR Working Paper"):
        assert part in text


def test_the_report_says_how_to_repeat_it_and_gives_away_no_folder(folder):
    text = words(folder / "report.html")
    assert "mslt panel panel.csv --formula 'age + sex' --by sex" in text
    assert f"mslt {mslt.__version__} Seed 7" in text
    assert hashlib.sha256((folder / "panel.csv").read_bytes()).hexdigest() in text
    assert folder.name not in (folder / "report.html").read_text("utf-8")


def test_the_report_in_a_browser_at_desktop_and_phone_width(folder, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("chromium is not on PATH")
    (folder / "probe.html").write_text(PROBE)
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    command = [
        chromium,
        *CHROMIUM_FLAGS,
        *["--no-sandbox"] * as_root,
        f"--user-data-dir={tmp_path}",
    ]
    command += ["--allow-file-access-from-files", "--dump-dom", (folder / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=180)
    views = json.loads(html.unescape(re.search(r'id="found">(.*?)</pre>', dom.stdout, re.S)[1]))
    assert len(views) == 2
    for view in views:
        assert view["overflow"] == 0
        assert view["clipped"] == []
        assert view["active"] == view["fetched"] == 0
        assert view["repeated_ids"] == view["broken_links"] == 0
        assert HOSTILE in view["text"]
        assert any("onerror" in label for label in view["drawn_labels"])
        assert len(view["figures"]) >= 6
        assert min(view["figures"]) > 100
        assert view["smallest_type"] >= 7.5


def test_a_report_on_rewards_from_a_saved_file_names_every_step(cli, write, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    write("age,from,to,rate\n0,a,dead,0.1", "rates.csv")
    rewards = write("from,reward\na,30", "costs.csv")
    assert cli("rates", "rates.csv", "--out", "t.mslt").status == 0
    flags = ("--measure", "reward", "--rewards", "costs.csv", "--title", "Costs & <care>")
    assert cli("show", "t.mslt", *flags, "--out", "r.html").status == 0
    text = words(tmp_path / "r.html")
    # 10 years at 30 a year.
    assert "the expected total reward is 300 in total" in text
    assert "Costs & <care>" in text
    assert "mslt rates rates.csv --out t.mslt mslt show t.mslt" in text
    assert f"costs.csv {hashlib.sha256(rewards.read_bytes()).hexdigest()}" in text


def test_a_report_on_a_scenario_says_so_first_and_words_a_decomposition(cli, tmp_path):
    datasets.load("rates").to_csv(source := tmp_path / "rates.csv", index=False)
    flags = ["--by", "sex", "--what-if", "healthy:disabled=0.5", "--decompose"]
    flags += ["--contrast", "sex=female", "--versus", "sex=male"]
    assert cli("rates", source, *flags, "--out", tmp_path / "r.html").status == 0
    table = mslt.from_rates(source, by="sex").what_if("healthy:disabled=0.5")
    gap = pick(table.contrast("sex=female", "sex=male"), start="all", state="total")["years"]
    text = words(tmp_path / "r.html")
    assert text.index("What if") < text.index(f"women minus men, is {gap:.2f}. Its largest part")
    assert "The bars of a panel add up to its gap" in text


def test_only_a_scenario_is_reported_as_one_even_after_saving(tmp_path):
    table = mslt.from_rates(datasets.load("rates"), by="sex")
    noted = replace(
        table._data, notes=(Note("rows", "What if, at 70: 2 rows. Nothing else changes."),)
    )
    replace(table, _data=noted).report(tmp_path / "r.html")
    assert "Some rates were then changed" not in words(tmp_path / "r.html")
    table.what_if("healthy:disabled=0.5").save(tmp_path / "t.mslt")
    mslt.load(tmp_path / "t.mslt").report(tmp_path / "r.html")
    assert "Some rates were then changed. What if, at all ages" in words(tmp_path / "r.html")


def test_headlines_give_the_years_and_where_the_count_ends():
    # From a: 1 / 0.4 = 2.5 years there, and 3/4 reach b and stay 1 / 0.1 = 10.
    rates = frame("age,from,to,rate\n60,a,b,0.3\n60,a,dead,0.1\n60,b,dead,0.1")
    table = mslt.from_rates(rates, radix="a")
    assert lead(table) == [
        "At age 60, people can expect to live 10.0 more years: 7.5 in the state “b” and 2.5 in the "
        "state “a”."
    ]
    leaving = mslt.from_rates(rates.replace({"dead": "abroad"}), radix="a")
    assert "spend 10.0 more years in the table's states" in lead(leaving)[0]
    # Everyone dies at rate 0.1: (1 - exp(-1)) / 0.1 = 6.32.
    assert "6.3 more years before age 70" in lead(table, until=70)[0]
    stopped = mslt.from_rates(rates, radix="a", close="stop", last_width=10)
    assert "6.3 more years before age 70" in lead(stopped)[0]


def test_headlines_of_many_groups_and_of_a_share_explained():
    rows = [f"{group},0,a,dead,{1 / years}" for group, years in enumerate([8, 10, 6, 9, 7])]
    table = mslt.from_rates(frame("\n".join(["g,age,from,to,rate", *rows])), by="g")
    assert lead(table) == [
        "At age 0, across 5 groups, the expectancy ranges from 6.0 years in the group (g 2) to "
        "10.0 years in the group (g 1)."
    ]
    # 1 - (10 - 9) / (10 - 6).
    gap, share = lead(table, contrast="g=1", versus="g=2", adjusted="g=3")
    assert "(g 1) can expect 4.0 more years in the state “a” than the group (g 2)" in gap
    assert share == "Differences in the covariates explain 75% of this gap."
    assert "4.0 fewer years" in lead(table, contrast="g=2", versus="g=1")[0]


def test_every_measure_has_its_words_and_every_reference_is_cited():
    measures.find("reward")
    assert set(measures._registered) == set(wording.MEASURES)
    paragraphs = " ".join(methods.METHODS.values())
    assert all(cited in paragraphs for cited in methods.REFERENCES)


def first_screen(path):
    source = path.read_text("utf-8")
    return re.search(r'<section id="headline">(.*?)</section>', source, re.S)[1]


def test_900_groups_open_with_two_sentences_one_figure_and_a_short_table(areas, tmp_path):
    areas.report(tmp_path / "r.html")
    screen = first_screen(tmp_path / "r.html")
    rows = areas.expectancy().query("start == 'all' and state == 'healthy'")
    best = rows.loc[rows["years"].idxmax()]
    assert f"to {best['years']:.1f} years among women ({best['area']})." in screen
    assert (screen.count("<figure>"), screen.count("<table"), screen.count("<tr")) == (1, 1, 11)
    assert re.search(f"<td>{best['area']}</td>\\s*<td>Women</td>", screen)


def test_rows_that_are_not_identified_stay_out_of_the_first_screen_and_the_warnings(survey):
    sides = {"contrast": "label=white", "versus": "label=black", "adjusted": "label=adjusted"}
    shares = survey.explained(*sides.values())
    (warning,) = (note for note in shares.attrs["notes"] if note.is_warning)
    assert set(re.findall(r"start=(\w+)", warning)) == {"all"}
    share = pick(shares, gender="female", start="all", state="healthy")
    gap, explained = lead(survey, **sides)
    assert "in the state “healthy” than the black group among women" in gap
    assert explained.startswith(
        "Differences in school explain {value:.0%} ({lower:.0%} to {upper:.0%})".format(**share)
    )
    assert lead(survey, measure="risk") == []
    assert wording.adjustment(survey._subject(sides)) == (
        "“Adjusted” is “black” with the school of “white”."
    )


def test_blank_groups_are_not_among_the_lowest_of_the_short_table():
    # Group g has 1 / 0.1 + g years, but for the first two, which have too few deaths to show.
    rows = [f"{g},0,a,dead,{n},{n * (10 + g)}" for g in range(16) for n in [5 if g < 2 else 50]]
    counts = frame("\n".join(["g,age,from,to,events,exposure", *rows]))
    subject = mslt.from_rates(counts, by="g", suppress="deaths=20")._subject({})
    result = subject.frame()
    short = page._shortened(subject, result, page._in_words(subject, result))
    assert list(short.frame["g"]) == [15, 14, 13, 12, 11, 6, 5, 4, 3, 2]
    assert short.caption.endswith("of 14 groups.")
