"""The manual's examples run as printed, in a folder that holds the example files."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

import mslt
from mslt.cli import app

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(console|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# Bash and PowerShell pass these words unchanged: plain characters, or double quotes around text
# with no variable or escape. PowerShell also splits a word with a single dash at a dot or colon.
PORTABLE_WORD = r"""(?:(?!-\w\S*[.:])[\w=:+./!-]+|"[^"$`\\!]*")"""
PORTABLE = re.compile(rf"{PORTABLE_WORD}(?: +{PORTABLE_WORD})*(?: +# .*)?|# .*")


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
    for entry in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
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


def typed(page):
    """Return what a reader would paste into a shell: commands, and flags in running text."""
    lines = []
    for language, block in FENCED.findall(page):
        if language == "sh":
            lines += block.splitlines()
        elif language == "console":
            lines += re.findall(r"^\$ (.*)", block, re.MULTILINE)
    spans = re.findall(r"`([^`]+)`", FENCED.sub("", page))
    # The reference lists a flag's choices as `--close open|die|stop`.
    spans = [span for span in spans if not re.fullmatch(r"--\S+ [\w-]+(\|[\w-]+)+", span)]
    spans = [span.replace("\\|", "|").replace("\n", " ") for span in spans]
    return [*filter(None, lines), *(span for span in spans if span.startswith(("mslt ", "--")))]


def not_portable(page):
    return [line for line in typed(page) if not PORTABLE.fullmatch(line)]


def test_commands_paste_into_bash_and_powershell():
    found = {name(page): lines for page in PAGES if (lines := not_portable(text(page)))}
    assert not found, "Write a command on one line, with double quotes around commas and symbols"


def test_every_flag_that_the_manual_names_exists():
    known = {option.flag for entry in app.listed().values() for option in entry.flags}
    lines = [line for page in PAGES for line in typed(text(page)) if line.startswith(("mslt", "-"))]
    named = {flag for line in lines for flag in re.findall(r"--[a-z][a-z-]*", line)}
    assert "--radix" in named
    assert named - known <= {"--help", "--version", "--no-stream"}


@pytest.mark.parametrize(
    "rest", ["--by a,b", "--by a \\", "--only a|b", "--ignore se*", '--title "$5"', "&& ls", "@a"]
)
def test_what_a_shell_would_change_is_found(rest):
    for form in ("```console\n$ {}\n```\n", "```sh\n{}\n```\n", "Run `{}`."):
        assert not_portable(form.format(f"mslt rates a.csv {rest}"))
        assert not not_portable(form.format('mslt rates a.csv --by "a,b" --ages 70:90'))


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_index_leads_to_every_page():
    indexes = [PAGES[0], ROOT / "docs" / "mathematics" / "README.md"]
    linked = {
        page.parent / path for page in indexes for path in re.findall(r"\]\(([^)#]+)", text(page))
    }
    assert [name(page) for page in PAGES[1:] if page not in linked] == []


def test_reference_pages_are_current():
    pages = runpy.run_path(ROOT / "docs" / "make_reference.py")["pages"]()
    for file, content in pages.items():
        assert text(ROOT / "docs" / file) == content, "Run: python docs/make_reference.py"
