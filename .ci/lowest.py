"""Print pip constraints: what users install at its lower bound, and the test tools as pinned."""

import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def name(requirement):
    return re.match(r"[\w.-]*", requirement)[0].lower()


def lowest(requirement):
    bound = re.search(r">=\s*([\w.]+)", requirement)
    if not bound:
        sys.exit(f"{requirement} in pyproject.toml needs a lower bound, written with >=.")
    return f"{name(requirement)}=={bound[1]}"


project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
tools = {name(requirement) for requirement in extras.pop("test") + extras.pop("dev")}
pins = {lowest(each) for group in (project["dependencies"], *extras.values()) for each in group}
pinned = (ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines()
print(*sorted(pins), *(line for line in pinned if name(line) in tools), sep="\n")
