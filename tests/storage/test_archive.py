"""The file itself: what is refused, and what becomes of the file that was there."""

import os
import pickle
import stat

import pytest
from support.archives import packed, replace_text
from support.uses import example

import survproc as sp
from survproc.storage.archive import FORMAT

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs permissions and links")


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        (f'"format": {FORMAT}', '"format": 99', "newer format 99.*Upgrade"),
        (f'"format": {FORMAT}', '"format": "2"', "damaged"),
        ('"kind": "cox"', '"kind": "Popen"', "unknown kind 'Popen'"),
        ('"kind": "cox"', '"kind": "step curves"', "damaged.*kind"),
        ('"kind": "cox"', '"kind": "cox", "more": 1', "damaged.*more is not a known field"),
        ('"<f8"', '"|O"', "damaged"),
        ("[0, 40, 1]", "[0, 2000000000, 1]", "damaged"),
    ],
)
def test_an_edited_manifest_is_refused(old, new, reason, path):
    example("cox").save(path)
    replace_text(path, old, new)
    with pytest.raises(sp.DataError, match=reason):
        sp.load(path)


def test_an_oversized_file_is_refused(path):
    example("cox").save(path)
    with pytest.raises(sp.DataError, match="max_bytes"):
        sp.load(path, max_bytes=1000)


def test_a_truncated_file_is_refused(path):
    example("cox").save(path)
    path.write_bytes(path.read_bytes()[:-99])
    with pytest.raises(sp.DataError, match="cut short"):
        sp.load(path)


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        pytest.param(b"", "not a survproc", id="empty"),
        pytest.param(b"time,status\n", "not a survproc", id="text"),
        pytest.param(pickle.dumps(1), "not a survproc.*trusted=True", id="pickle"),
        pytest.param(packed({"other": ""}), "not a survproc", id="other archive"),
        pytest.param(packed({"survproc.json": "[" * 10**5}), "damaged", id="deep manifest"),
    ],
)
def test_a_foreign_file_is_refused(content, reason, path):
    path.write_bytes(content)
    with pytest.raises(sp.DataError, match=reason):
        sp.load(path)


def test_a_failed_save_leaves_the_older_file(path, monkeypatch):
    path.write_text("older")

    def full_disk(_):
        raise OSError("No space left")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="space"):
        example("cox").save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["older"]


def test_saving_needs_a_file_name_in_a_folder(tmp_path):
    for target in tmp_path, tmp_path / "absent" / "fit":
        with pytest.raises(sp.DataError, match="folder that exists"):
            example("cox").save(target)


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o400])
def test_saving_again_keeps_the_permissions(mode, path):
    example("cox").save(path)
    path.chmod(mode)
    example("aft").save(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode


@posix_only
def test_a_new_file_has_the_usual_permissions(path):
    other = path.with_name("other")
    other.write_text("")
    example("cox").save(path)
    assert path.stat().st_mode == other.stat().st_mode


@posix_only
def test_saving_follows_a_symbolic_link(path):
    link = path.with_name("latest")
    link.symlink_to(path)
    for name in "cox", "aft":
        example(name).save(link)
        assert link.is_symlink()
        assert repr(sp.load(path)) == repr(example(name))
