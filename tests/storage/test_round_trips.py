"""A result is the same after it has been saved, pickled or copied."""

import copy
import dataclasses
import json
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pytest
from support import close
from support.archives import members
from support.examples import DATA, EXAMPLES, NEW, ROWS, numbers
from support.saved import SAVED
from support.uses import QUICK_EXAMPLES, example

import survproc as sp
from survproc.data.response import Response
from survproc.results.process import as_counting_process
from survproc.storage.archive import FORMAT, MAX_BYTES, read, write


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_result_survives_saving_pickle_deepcopy_and_joblib(name, path):
    result = example(name)
    expected = numbers(result)
    result.save(path)
    joblib.dump(result, path.with_suffix(".joblib"))
    # joblib pickles, with its own way of writing arrays.
    for again in sp.load(path), joblib.load(path.with_suffix(".joblib")):
        assert type(again) is type(result)
        assert repr(again) == repr(result)
        close(numbers(again), expected, rtol=1e-11)
    for again in pickle.loads(pickle.dumps(result)), copy.deepcopy(result):
        assert type(again) is type(result)


def test_every_example_is_stored_in_the_present_format():
    stored = {file.stem for file in SAVED.glob(f"format_{FORMAT}/*.survproc")}
    assert stored >= set(EXAMPLES)


@pytest.mark.parametrize("name", QUICK_EXAMPLES)
def test_a_loaded_result_can_be_saved_again(name, path):
    example(name).save(path)
    again = pickle.loads(pickle.dumps(sp.load(path)))
    close(numbers(again), numbers(example(name)), rtol=1e-11)


def test_arrays_keep_their_layout_and_so_their_rounding(path):
    write({"cov": np.asfortranarray([[1.0, 2.0], [3.0, 4.0]])}, path)
    with path.open("rb") as file:
        again = read(file, "fit", MAX_BYTES)["cov"]
    assert again.flags.f_contiguous
    assert again.tolist() == [[1.0, 2.0], [3.0, 4.0]]


def test_a_new_process_predicts_the_same(path):
    example("cox").save(path)
    table = f"sp.load({str(path)!r}).predict_survival({NEW}, [3])"
    code = f"import survproc as sp; print({table}.to_json(double_precision=15))"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    close(list(json.loads(run.stdout)["3.0"].values()), example("cox").predict_survival(NEW, [3]))


def test_a_new_field_of_an_internal_class_changes_no_file(path):
    @dataclasses.dataclass(frozen=True)
    class WiderResponse(Response):
        remark: str | None = None

    process = sp.counting_process(ROWS + "g", DATA)
    process.save(path)
    before = members(path)
    sample = process._sample
    values = {f.name: getattr(sample.response, f.name) for f in dataclasses.fields(Response)}
    wider = as_counting_process(dataclasses.replace(sample, response=WiderResponse(**values)))
    wider.save(path)
    assert members(path) == before
    assert b"Response" not in before["survproc.json"] + pickle.dumps(wider)


@pytest.mark.parametrize("file", sorted(SAVED.glob("pickles_1/*.pkl")), ids=lambda file: file.stem)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_unpickling_a_pickle_of_the_first_release_says_how_to_open_it(file):
    with pytest.raises(sp.DataError, match=r"sp\.load\(path, trusted=True\)"):
        pickle.loads(file.read_bytes())
