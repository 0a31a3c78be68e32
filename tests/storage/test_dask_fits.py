"""What a robust fit to a Dask table keeps, and what it says of the rest."""

import pickle

import pytest
from support import close, random_rows

import survproc as sp

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

DATA = random_rows(3, 60)
NEW = DATA.head(2)


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize(("terms", "constant"), [("x + z + strata(s)", "z"), ("x", True)])
def test_a_robust_additive_fit_still_predicts_curves(terms, constant, path):
    table = dd.from_pandas(DATA, npartitions=1)
    formula = f"Surv(stop, event) ~ {terms}"
    options = {"constant": constant, "weights": "w", "robust": True}
    fit = sp.aalen(formula, table, **options)
    wanted = sp.aalen(formula, DATA, **options).predict_curves(NEW).at([1, 4])
    fit.save(path)
    for again in sp.load(path), pickle.loads(pickle.dumps(fit)):
        close(again.predict_curves(NEW).at([1, 4]).iloc[:, 1:], wanted.iloc[:, 1:])
        with pytest.raises(sp.DataError, match="pass new data"):
            again.predict()


def test_prediction_stays_lazy_and_a_fit_outlives_its_table(path):
    def unreachable(*arguments, **options):
        raise OSError("the table is gone")

    table = dd.from_pandas(DATA, npartitions=1)
    fit = sp.aalen("Surv(stop, event) ~ x", table, robust=True)
    with dask.config.set(scheduler=unreachable):
        lazy = fit.predict_survival(table, [1])
        with pytest.warns(sp.ConvergenceWarning, match="the table is gone"):
            fit.save(path)
    close(sp.load(path).predict_survival(DATA, [1]), lazy.compute())


def test_robust_curves_say_why_they_have_no_band():
    table = dd.from_pandas(DATA, npartitions=1)
    curves = sp.kaplan_meier("Surv(stop, event) ~ 1", table, robust=True)
    for method in curves.band, curves.smooth, lambda: curves.restricted_mean(3):
        with pytest.raises(sp.DataError, match=r"Dask table.*compute"):
            method()
