"""The manual's examples run as printed, in a folder that holds the example files."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

import mslt

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(console|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name(page):
    return page.relative_to(ROOT).as_posix()


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    mslt.datasets.copy(folder)
    return folder


def run_commands(block, cli):
    for entry in re.split(r"^\$ ", block.replace("\\\n", " "), flags=re.MULTILINE)[1:]:
        line, *shown = entry.rstrip().split("\n")
        program, *arguments = shlex.split(line)
        assert program == "mslt", f"Put other programs in an sh block: {line}"
        run = cli(*arguments)
        assert run.status == 0, f"{line}\n{run.err}"
        pattern = "".join("(?:.*\n)*?" if s == "..." else re.escape(s) + "\n" for s in shown)
        assert not shown or re.fullmatch(pattern, run.out), f"{line}\n{run.out}"


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(text(page))], ids=name)
def test_examples_run_as_printed(page, examples, cli, tmp_path, monkeypatch):
    shutil.copytree(examples, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, block in BLOCK.findall(text(page)):
        if language == "python":
            exec(compile(block, name(page), "exec"), names)
        else:
            run_commands(block, cli)


def test_readme_shows_what_its_example_prints(capsys):
    code, shown = re.search(
        r"```python\n(.*?)```\n\n```text\n(.*?)```", text(PAGES[0]), re.S
    ).groups()
    exec(code, {})
    assert capsys.readouterr().out == shown


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_reference_pages_are_current():
    pages = runpy.run_path(ROOT / "docs" / "make_reference.py")["pages"]()
    for file, content in pages.items():
        assert text(ROOT / "docs" / file) == content, "Run: python docs/make_reference.py"
