import copy
import json
import pickle
import subprocess
import sys
import zipfile
from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import close
from support.examples import DATA, EXAMPLES, NEW, PLAIN, cox, numbers
from support.saved import SAVED

import survproc as sp
from survproc.storage.archive import FORMAT


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.survproc"


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_result_survives_saving_pickle_deepcopy_and_joblib(name, path):
    result = EXAMPLES[name]()
    expected = numbers(result)
    result.save(path)
    joblib.dump(result, path.with_suffix(".joblib"))
    for again in (
        sp.load(path),
        pickle.loads(pickle.dumps(result)),
        copy.deepcopy(result),
        joblib.load(path.with_suffix(".joblib")),
    ):
        assert type(again) is type(result)
        assert repr(again) == repr(result)
        close(numbers(again), expected, rtol=1e-11)
    assert (SAVED / f"format_{FORMAT}" / f"{name}.survproc").exists()


def test_arrays_keep_their_layout_and_so_their_rounding(path):
    fit = replace(cox(), _cov=np.asfortranarray([[1.0, 2.0], [3.0, 4.0]]))
    fit.save(path)
    again = sp.load(path)._cov
    assert again.flags.f_contiguous
    assert again.tolist() == [[1.0, 2.0], [3.0, 4.0]]


def test_a_new_process_predicts_the_same(path):
    cox().save(path)
    table = f"sp.load({str(path)!r}).predict_survival({NEW}, [3])"
    code = f"import survproc as sp; print({table}.to_json(double_precision=15))"
    found = json.loads(
        subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    )
    close(list(found["3.0"].values()), cox().predict_survival(NEW, [3]))


def test_columns_that_the_fit_did_not_use_stay_out_of_the_file(path):
    sp.cox(PLAIN + "x", DATA.assign(surname="Confidential")).save(path)
    with zipfile.ZipFile(path) as archive:
        assert not any(b"Confidential" in archive.read(name) for name in archive.namelist())


@pytest.mark.parametrize(
    "data",
    [
        DATA.set_index(["g", "id"], drop=False),
        DATA.set_axis(pd.date_range("2020", periods=40, tz="UTC")).astype(
            {"g": "category", "x": "Float64"}
        ),
        DATA.assign(g=pd.cut(DATA["z"], [-9, 0, 9])),
        pl.from_pandas(DATA),
    ],
)
def test_labels_of_any_type(data, path):
    fit = sp.cox(PLAIN + "x + g", data)
    fit.save(path)
    for again in sp.load(path), pickle.loads(pickle.dumps(fit)):
        assert again.residuals().index.tolist() == fit.residuals().index.tolist()
        close(again.predict(data), fit.predict(data))


def test_safe_terms_load_untrusted_with_the_values_that_they_used(path):
    import numpy  # noqa: F401
    from numpy import tanh  # noqa: F401

    knots, limit = np.array([-0.5, 0.5]), 0.3  # noqa: F841
    fit = sp.cox(
        PLAIN + "cr(x, knots=knots, constraints='center') + numpy.maximum(z, limit) "
        "+ tanh(z) + g.isin(['a'])",
        DATA,
    )
    fit.save(path)
    for again in sp.load(path), pickle.loads(pickle.dumps(fit)):
        close(again.predict(NEW), fit.predict(NEW))


def test_the_users_own_function_needs_trust_and_a_definition(path):
    def bent(values):
        return values.abs()

    def load_elsewhere():
        return sp.load(path, trusted=True)

    fit = sp.cox(PLAIN + "bent(x)", DATA)
    fit.save(path)
    with pytest.raises(sp.DataError, match=r"bent.*trusted=True"):
        sp.load(path)
    with pytest.raises(sp.DataError, match=r"bent.*Define it"):
        load_elsewhere()
    close(sp.load(path, trusted=True).predict(NEW), fit.predict(NEW))


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["survproc.json"] = change(members["survproc.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    "code",
    [
        "__import__('math').pi",
        "open('made', 'w')",
        "np.load('file')",
        "pd.eval('1')",
        "_column0.to_csv('made')",
        "_column0.__class__",
        "(lambda: 1)()",
        "[v for v in _column0]",
        "I(np).save('made', 1)",
        "_column0 + 9**9**9",
        "np.log.__self__",
    ],
)
def test_a_term_outside_the_safe_set_is_refused(code, path):
    sp.cox(PLAIN + "exp(x)", DATA).save(path)
    rewrite(path, lambda text: text.replace("exp(_column0)", code))
    with pytest.raises(sp.DataError, match="trusted=True"):
        sp.load(path)


def test_truncated_foreign_oversized_and_newer_files(path):
    def refused(reason, **options):
        with pytest.raises(sp.DataError, match=reason):
            sp.load(path, **options)

    cox().save(path)
    whole = path.read_bytes()
    refused("max_bytes", max_bytes=1000)
    rewrite(path, lambda text: text.replace('"CoxFit"', '"Popen"'))
    refused("damaged")
    rewrite(path, lambda text: text.replace(f'"format": {FORMAT}', '"format": 99'))
    refused("newer format 99.*Upgrade")
    for content, reason in (
        (whole[:-99], "cut short"),
        (b"", "not a survproc"),
        (pickle.dumps(1), "not a survproc"),
    ):
        path.write_bytes(content)
        refused(reason)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("other", "")
    refused("not a survproc")


def test_a_failed_save_leaves_the_older_file(path, monkeypatch):
    path.write_text("older")

    def full_disk(_):
        raise OSError("No space left")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="space"):
        cox().save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["older"]
