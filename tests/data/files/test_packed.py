"""Packed files are read if sound, and refused in little memory if damaged or too large."""

import bz2
import gzip
import io
import lzma
import tracemalloc
import zipfile

import pytest

import survproc as sp

TEXT = b"t,e\n" + b"".join(b"%d,1\n" % number for number in range(2000))


def zipped(content, name="a.csv"):
    with zipfile.ZipFile(result := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return result.getvalue()


packers = pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])


@packers
def test_the_limit_can_be_raised(read, pack):
    with pytest.raises(sp.DataError, match="max_bytes="):
        read(pack(TEXT), max_bytes=len(TEXT) - 1)
    assert len(read(pack(TEXT), max_bytes=len(TEXT))) == 2000


@packers
def test_damage(read, pack):
    content = pack(TEXT)
    for damaged in content[:-30], content[:60] + bytes(8) + content[68:]:
        with pytest.raises(sp.DataError, match=r"damaged|not a sound"):
            read(damaged)


@pytest.mark.parametrize("kind", ["gzip", "xlsx"])
def test_too_much_is_refused_without_being_held(read, kind):
    if kind == "gzip":
        content = gzip.compress(b"1,1\n" * 2**18) * 3000
    else:
        content = zipped(bytes(2**25), "[Content_Types].xml")
    tracemalloc.start()
    try:
        with pytest.raises(sp.DataError, match="limit of 30,000,000 bytes"):
            read(content, max_bytes=30_000_000)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 3_000_000


def test_an_endless_row(read):
    with pytest.raises(sp.DataError, match="row is longer"):
        read(gzip.compress(b"a" * 2**20) * 20)
