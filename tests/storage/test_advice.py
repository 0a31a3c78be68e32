"""Each test provokes a message of saving or loading, does what it says, and checks the result."""

import pickle
import re
from pathlib import Path

import pytest
from support import close

import survproc as sp
from survproc.storage import state

lung = sp.datasets.load("lung")
NEW = lung[:3]
Y = "Surv(time, status) ~ "
FIT = sp.cox(Y + "age", lung)
SQUARED = sp.cox(Y + "I(age**2)", lung)


def assert_predicts_as(loaded, fit):
    close(loaded.predict_survival(NEW, [365]), fit.predict_survival(NEW, [365]))


def save_with_own_function(path):
    def bent(values):
        return values**2

    sp.cox(Y + "bent(age)", lung).save(path)


def test_the_size_that_is_named_is_enough(path):
    FIT.save(path)
    with pytest.raises(sp.DataError, match="raise max_bytes") as caught:
        sp.load(path, max_bytes=1000)
    size = re.search(r"unpacks to ([\d,]+) bytes", str(caught.value))[1]
    assert_predicts_as(sp.load(path, max_bytes=int(size.replace(",", ""))), FIT)


def test_a_folder_that_exists(tmp_path):
    path = tmp_path / "fits" / "fit.survproc"
    with pytest.raises(sp.DataError, match="a folder that exists"):
        FIT.save(path)
    path.parent.mkdir()
    FIT.save(path)
    assert_predicts_as(sp.load(path), FIT)


def test_the_modes_that_are_named(path):
    def mode_asked_for(function, mode):
        with path.open(mode) as file, pytest.raises(sp.DataError, match="binary mode") as caught:
            function(file)
        return re.search('"(..)"', str(caught.value))[1]

    with path.open(mode_asked_for(FIT.save, "w")) as file:
        FIT.save(file)
    with path.open(mode_asked_for(sp.load, "r")) as file:
        assert_predicts_as(sp.load(file), FIT)


def test_a_pickle_that_is_trusted(path):
    path.write_bytes(pickle.dumps(FIT))
    with pytest.raises(sp.DataError, match="pass trusted=True"):
        sp.load(path)
    assert_predicts_as(sp.load(path, trusted=True), FIT)


def test_a_term_outside_the_safe_set_that_is_trusted(path):
    sp.cox(Y + "age.apply(lambda years: years**2)", lung).save(path)
    with pytest.raises(sp.DataError, match="pass trusted=True"):
        sp.load(path)
    assert_predicts_as(sp.load(path, trusted=True), SQUARED)


def test_a_function_is_trusted_then_defined_then_restored(path):
    save_with_own_function(path)
    with pytest.raises(sp.DataError, match="pass trusted=True"):
        sp.load(path)
    with pytest.raises(sp.DataError, match=r"uses bent.*Define it before loading"):
        sp.load(path, trusted=True)

    def bent(values):
        return values**3

    with pytest.warns(sp.ConvergenceWarning, match="Restore it and load again"):
        sp.load(path, trusted=True)

    def bent(values):  # noqa: F811
        return values**2

    assert_predicts_as(sp.load(path, trusted=True), SQUARED)


def test_a_model_is_defined_before_loading(path, monkeypatch):
    FIT.save(path)
    with monkeypatch.context() as undefined:
        undefined.delitem(state._KINDS, "cox")
        with pytest.raises(sp.DataError, match=r"kind 'cox'.*define it before loading"):
            sp.load(path)
    assert_predicts_as(sp.load(path), FIT)


def test_labels_that_cannot_be_saved_become_text(path):
    data = lung.set_axis([Path(f"scan_{number}") for number in range(len(lung))])
    with pytest.raises(sp.DataError, match="Use numbers, text"):
        sp.cox(Y + "age", data).save(path)
    sp.cox(Y + "age", data.rename(index=str)).save(path)
    assert_predicts_as(sp.load(path), FIT)
