"""docs/saved-files.md names everything that a file can hold."""

import re
from contextlib import suppress
from pathlib import Path

import pytest
from support.archives import manifest, places
from support.examples import EXAMPLES
from support.uses import example

import survproc as sp
from survproc.results.base import _RESULTS
from survproc.storage.state import _KINDS

PAGE = (Path(__file__).parents[2] / "docs" / "saved-files.md").read_text(encoding="utf-8")
DOCUMENTED = set(re.findall(r"`([^`\n]+)`", PAGE))
# The keys here are the user's names, and the kinds are those of marks and of lines in a table.
NOT_OF_THE_FORMAT = re.compile(
    r".*\.(values\.[^.]+|blocks\.\d+\..+|rows\.design\.\d+|further\.tt\([^)]+\))$"
)
PLAIN_KIND = re.compile(r".*\.(layers|lines)\.\d+\.kind$")


def names_in(file):
    for where, container, key in places(manifest(file)):
        if isinstance(key, str) and not NOT_OF_THE_FORMAT.match(where):
            yield key
        if key in ("kind", "$") and not PLAIN_KIND.match(where):
            yield container[key]


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_kind_type_and_field_that_is_written_is_documented(name, path):
    example(name).save(path)
    written = set(names_in(path))
    with suppress(sp.DataError):
        example(name).save(path, rows=False)
    written |= set(names_in(path))
    assert "kind" in written
    assert written - DOCUMENTED == set()


def test_every_kind_that_can_be_read_is_documented():
    classes = _KINDS | _RESULTS
    kinds = {kind for kind, cls in classes.items() if cls.__module__.startswith("survproc.")}
    assert kinds - DOCUMENTED == set()
