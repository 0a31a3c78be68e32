"""Whatever users saved with a release still opens, and gives the numbers that it gave then."""

import json
import pickle
import sys
import zipfile

import joblib
import pandas as pd
import pytest
from sklearn.pipeline import Pipeline
from support import close
from support.examples import DATA, DATE_INDEXED, EXAMPLES, MULTI_INDEXED, has_rows, numbers
from support.saved import SAVED, numbers_within, recorded_numbers

import survproc as sp

FORMAT_1 = SAVED / "format_1"
FILES = sorted(SAVED.glob("format_*/*.survproc"))
PICKLES = sorted(file for file in SAVED.glob("pickles_*/*") if file.suffix != ".json")
FITS_WITH_ROWS = [
    "cox",
    "aalen",
    "aft",
    "rank_aft",
    "buckley_james",
    "repairable",
    "cox_weighted",
    "cox_collinear",
    "cox_unconverged",
    "cox_robust",
    "aalen_strata",
    "aalen_offset",
    "aalen_min_at_risk",
    "aalen_robust_constant",
    "aft_interval",
    "aft_strata",
    "aft_gengamma",
    "aft_normal",
    "aft_robust",
    "rank_aft_strata",
    "repairable_homogeneous",
    "repairable_gamma_mixed",
    "multi_index",
    "date_index",
    "categorical_levels",
    "tensor_product",
    "cyclic_spline",
    "callers_values",
    "life",
    "life_exponential",
    "life_normal",
    "life_lognormal",
    "life_gamma",
    "life_logistic",
    "life_loglogistic",
    "life_extreme",
    "life_robust",
]
# One of each model.
COMPARED = [
    "cox",
    "aalen",
    "aft",
    "rank_aft",
    "buckley_james",
    "repairable",
    "life",
    "callers_values",
]
BAYESIAN = ["bayes_aft", "bayes_piecewise", "bayes_gamma_priors"]
# These have rows, but the release had no diagnosis for them either.
NEVER_DIAGNOSED = ["cox_null", "cox_exact"]


def file_id(file):
    return f"{file.parent.name}-{file.stem}"


def released(name):
    return sp.load(FORMAT_1 / f"{name}.survproc")


@pytest.mark.parametrize("file", FILES, ids=file_id)
def test_files_of_every_format_still_open(file):
    close(numbers(sp.load(file)), recorded_numbers(file))


@pytest.mark.parametrize("file", PICKLES, ids=file_id)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickles_of_a_release_open_with_trust(file):
    close(numbers_within(sp.load(file, trusted=True)), recorded_numbers(file))


@pytest.mark.parametrize("name", COMPARED)
def test_a_saved_fit_is_diagnosed_as_a_new_one_is(name):
    saved = sp.diagnose(released(name), draws=20, progress=False).table
    new = sp.diagnose(EXAMPLES[name](), draws=20, progress=False).table
    assert len(saved) > 0
    # Two fits to the same rows agree only to the tolerance of the search.
    pd.testing.assert_frame_equal(saved, new, rtol=1e-4)


@pytest.mark.parametrize("name", sorted({*FITS_WITH_ROWS, *BAYESIAN} - {*COMPARED}))
def test_every_other_saved_fit_can_be_diagnosed(name):
    pvalues = sp.diagnose(released(name), draws=20, progress=False).table["pvalue"]
    assert pvalues.count() > 0
    assert pvalues.dropna().between(0, 1).all()


def test_no_saved_regression_with_rows_is_left_out_of_those_tests():
    results = {file.stem: sp.load(file) for file in FORMAT_1.glob("*.survproc")}
    fits = {name for name, fit in results.items() if hasattr(fit, "residuals") and has_rows(fit)}
    assert fits <= {*FITS_WITH_ROWS, *BAYESIAN, *NEVER_DIAGNOSED}


def test_saved_fits_with_no_diagnosis_behave_as_new_ones_do():
    check = sp.diagnostics.residual_process(released("cox_null"), DATA["g"], draws=20)
    assert 0 < check.pvalue <= 1
    with pytest.raises(sp.DataError, match="efron"):
        sp.diagnose(released("cox_exact"))


def test_labels_keep_their_values():
    assert released("multi_index").residuals().index.tolist() == MULTI_INDEXED.index.tolist()
    assert released("date_index").residuals().index.tolist() == DATE_INDEXED.index.tolist()
    assert released("categorical_levels").params.index.tolist() == ["x", "g[T.a]", "g[T.b]"]
    for name in "interval_labels", "date_labels":
        assert list(released(name).labels) == list(EXAMPLES[name]().labels)


def reopened(value, path, *, rows):
    """A result, a dict of results or a pipeline, with each result saved and loaded."""
    if isinstance(value, dict):
        return {name: reopened(result, path, rows=rows) for name, result in value.items()}
    if isinstance(value, Pipeline):
        value[-1].result_ = reopened(value[-1].result_, path, rows=rows)
        return value
    value.save(path, rows=rows)
    return sp.load(path)


@pytest.mark.parametrize(
    "file", [*sorted(SAVED.glob("format_1/*.survproc")), *PICKLES], ids=file_id
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_what_was_opened_can_be_saved_again(file, tmp_path):
    opened = sp.load(file, trusted=file in PICKLES)
    path = tmp_path / "again.survproc"
    close(numbers_within(reopened(opened, path, rows=True)), recorded_numbers(file))
    if hasattr(opened, "params"):
        shared = reopened(opened, path, rows=False)
        assert repr(shared) == repr(opened)
        # The numbers that need the rows come last.
        close(numbers(shared), recorded_numbers(file)[: len(numbers(shared))])


def test_a_pickle_keeps_the_columns_that_the_fit_did_not_read():
    fit = sp.load(SAVED / "pickles_1" / "module_alias.pkl", trusted=True)
    by_name = sp.diagnostics.residual_process(fit, "g", draws=20)
    by_value = sp.diagnostics.residual_process(fit, DATA["g"], draws=20)
    pd.testing.assert_frame_equal(by_name.table, by_value.table)


@pytest.mark.parametrize("compress", [0, "zlib", "gzip", "bz2", "lzma", "xz"])
def test_todays_joblib_dumps_open_with_trust(compress, tmp_path):
    fit = EXAMPLES["cox"]()
    joblib.dump({"fit": fit}, tmp_path / "dump", compress=compress)
    close(numbers(sp.load(tmp_path / "dump", trusted=True)["fit"]), numbers(fit))


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_todays_pickles_open_with_trust(protocol, tmp_path):
    fit = EXAMPLES["aft"]()
    plan = sp.reliability.Plan(5, time=9)
    (tmp_path / "dump").write_bytes(pickle.dumps([fit, plan, sp.cox], protocol))
    again, *others = sp.load(tmp_path / "dump", trusted=True)
    close(numbers(again), numbers(fit))
    assert others == [plan, sp.cox]


def test_a_joblib_dump_asks_for_joblib(monkeypatch):
    monkeypatch.setitem(sys.modules, "joblib.numpy_pickle", None)
    with pytest.raises(sp.DataError, match="Install joblib"):
        sp.load(SAVED / "pickles_1" / "joblib_compressed.joblib", trusted=True)


def with_scope(path, extra):
    """A copy of a released file in which ``extra(n)``, from node n on, ends with a term's scope."""
    with zipfile.ZipFile(FORMAT_1 / "callers_values.survproc") as old:
        members = {name: old.read(name) for name in old.namelist()}
    nodes = json.loads(members["survproc.json"])["nodes"]
    term = next(n for n, node in enumerate(nodes) if node[:2] == ["record", "Expression"])
    added = extra(term)

    def shifted(value):
        is_later_node = isinstance(value, list) and value[0] >= term
        return [value[0] + len(added)] if is_later_node else value

    def renumbered(part):
        if isinstance(part, dict):
            return {field: shifted(value) for field, value in part.items()}
        is_reference = isinstance(part, list) and len(part) == 1 and type(part[0]) is int
        if isinstance(part, list) and not is_reference:
            return [shifted(value) for value in part]
        return shifted(part)

    def moved(node):
        kind, *parts = node
        if kind == "array":
            return node
        if kind in ("list", "tuple", "dict", "objects", "index"):
            return [kind, *([shifted(value) for value in part] for part in parts)]
        return [kind, *map(renumbered, parts)]

    later = [moved(node) for node in nodes[term:]]
    later[0][2]["scope"] = [term + len(added) - 1]
    members["survproc.json"] = json.dumps({"format": 1, "nodes": nodes[:term] + added + later})
    with zipfile.ZipFile(path, "w") as new:
        for name, content in members.items():
            new.writestr(name, content)
    return path


def nested(width, depth):
    """Nodes for a scope that holds tuples within tuples, each ``width`` times the one before."""

    def nodes(n):
        tuples = [["tuple", [[n + level]] * width] for level in range(depth)]
        return [["tuple", [1]], *tuples, ["dict", ["unused"], [[n + depth]]]]

    return nodes


def test_a_file_with_a_harmless_edit_opens(tmp_path):
    edited = sp.load(with_scope(tmp_path / "edited", nested(2, 3)))
    close(numbers(edited), numbers(released("callers_values")))


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        (nested(2, 40), "repeated or nested"),
        (nested(1, 500), "repeated or nested"),
        (lambda n: [["range", 0, 2**40, 1, None], ["dict", ["a"], [[n]]]], "repeated or nested"),
        (lambda n: [["list", ["len"]]], "not a dict"),
    ],
    ids=["doubling", "deep", "long range", "scope is a list"],
)
def test_values_that_no_release_wrote_are_refused(extra, reason, tmp_path):
    with pytest.raises(sp.DataError, match=reason):
        sp.load(with_scope(tmp_path / "edited", extra))
