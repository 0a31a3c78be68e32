"""Saving to and loading from what is not a path."""

import io
import pickle

import pytest
from support import close
from support.examples import DATA, NEW, PLAIN

import survproc as sp
from survproc.results.base import from_pickle


def test_binary_files_serve_as_paths_do():
    fit = sp.cox(PLAIN + "x", DATA)
    file = io.BytesIO()
    fit.save(file)
    file.seek(0)
    assert str(sp.load(file)) == str(fit)
    for wrong in io.StringIO(), None:
        with pytest.raises(sp.DataError, match='binary mode "wb"'):
            fit.save(wrong)
        with pytest.raises(sp.DataError, match='binary mode "rb"'):
            sp.load(wrong)


def test_joblib_may_map_the_arrays_into_memory(path):
    joblib = pytest.importorskip("joblib")
    fit = sp.cox(PLAIN + "bs(x, df=4)", DATA)
    joblib.dump(fit, path)
    close(joblib.load(path, mmap_mode="r").predict(NEW), fit.predict(NEW))


class FromTheFuture:
    def __reduce__(self):
        return from_pickle, (99, {}, [], [])


def test_a_newer_pickle_gives_a_plain_error_and_is_not_called_damaged():
    content = pickle.dumps(FromTheFuture())
    for load in pickle.loads, lambda content: sp.load(io.BytesIO(content), trusted=True):
        with pytest.raises(sp.DataError, match=r"^The pickle is in the newer format") as refusal:
            load(content)
        assert refusal.type is sp.DataError
