"""Read text or bytes as a file whose name says nothing of its kind."""

import pytest

import survproc as sp


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return sp.read_table(tmp_path / "data", **options)

    return read
