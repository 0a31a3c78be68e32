"""Whatever users saved with a release still opens, and gives the numbers that it gave then."""

import pandas as pd
import pytest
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


@pytest.mark.parametrize("name", FITS_WITH_ROWS)
def test_a_saved_fit_is_diagnosed_as_a_new_one_is(name):
    saved = sp.diagnose(released(name), draws=20, progress=False).table
    new = sp.diagnose(EXAMPLES[name](), draws=20, progress=False).table
    assert len(saved) > 0
    # Two fits to the same rows agree only to the tolerance of the search.
    pd.testing.assert_frame_equal(saved, new, rtol=1e-4)


@pytest.mark.parametrize("name", BAYESIAN)
def test_a_saved_bayesian_fit_can_be_diagnosed(name):
    pvalues = sp.diagnose(released(name), draws=20, progress=False).table["pvalue"]
    assert len(pvalues) > 0
    assert pvalues.between(0, 1).all()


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
