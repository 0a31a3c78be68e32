"""The code in the README and the manual runs, and the reference matches the docstrings."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from survproc.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pages
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    for command in re.findall(r'(?:^|bin/)survproc (\w+ ".*)$', text, re.MULTILINE):
        assert main(shlex.split(command)) == 0
    for link in re.findall(r"\]\((?!http)([^)#\s]+)[^)\s]*\)", text):
        assert (page.parent / link).exists()


def test_the_reference_is_current():
    reference = runpy.run_path(str(ROOT / "docs" / "generate.py"))["reference"]()
    assert reference == (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), (
        "Run docs/generate.py"
    )
