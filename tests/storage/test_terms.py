"""A file's terms run only within the safe set, unless the user trusts the file."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from support import close
from support.archives import replace_text
from support.examples import DATA, NEW, PLAIN

import survproc as sp


def test_safe_terms_load_untrusted_with_the_values_that_they_used(path):
    import numpy  # noqa: F401
    from numpy import tanh  # noqa: F401

    knots = np.array([-0.5, 0.5])  # noqa: F841
    limit = 0.3  # noqa: F841
    fit = sp.cox(
        PLAIN + "cr(x, knots=knots, constraints='center') + numpy.maximum(z, limit) "
        "+ tanh(z) + g.isin(['a']) + np.arcsinh(w)",
        DATA,
    )
    fit.save(path)
    for again in sp.load(path), pickle.loads(pickle.dumps(fit)):
        close(again.predict(NEW), fit.predict(NEW))


@pytest.mark.parametrize("rows", [True, False])
def test_the_users_own_function_needs_trust_and_a_definition(rows, path):
    def bent(values):
        return values.abs()

    def load_elsewhere():
        return sp.load(path, trusted=True)

    fit = sp.cox(PLAIN + "bent(x)", DATA)
    fit.save(path, rows=rows)
    with pytest.raises(sp.DataError, match=r"bent.*trusted=True"):
        sp.load(path)
    with pytest.raises(sp.DataError, match=r"bent.*Define it"):
        load_elsewhere()
    close(sp.load(path, trusted=True).predict(NEW), fit.predict(NEW))


@pytest.mark.parametrize(
    "code",
    [
        "__import__('math').pi",
        "open('made', 'w')",
        "np.load('file')",
        "pd.eval('1')",
        "len(_column0)",
        "_column0.to_csv('made')",
        "_column0.__class__",
        "(lambda: 1)()",
        "[v for v in _column0]",
        "I(np).save('made', 1)",
        "_column0 + 9**9**9",
        "np.log.__self__",
    ],
)
def test_a_term_outside_the_safe_set_is_refused(code, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    sp.cox(PLAIN + "exp(x)", DATA).save(path)
    replace_text(path, "exp(_column0)", code)
    with pytest.raises(sp.DataError, match="trusted=True"):
        sp.load(path)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("rows", [True, False])
def test_a_term_loaded_without_trust_never_earns_it(rows, path, monkeypatch):
    fit = sp.cox(PLAIN + "exp(x) + offset(z / 9) + strata(s > 0)", DATA)
    expected = fit.predict_survival(NEW, 3)
    fit.save(path, rows=rows)
    untrusted = sp.load(path)
    untrusted.save(path)

    def run_by_python(code):
        raise AssertionError(code)

    monkeypatch.setattr("survproc.data.expressions._compiled", run_by_python)
    with pytest.raises(sp.DataError, match="could not be evaluated"):
        fit.predict_survival(NEW, 3)
    for again in untrusted, pickle.loads(pickle.dumps(untrusted)), sp.load(path, trusted=True):
        close(again.predict_survival(NEW, 3), expected)


@pytest.mark.parametrize("term", ["C(shift)", "C(ward.fillna('unknown'))"])
def test_a_safe_term_that_the_stored_columns_cannot_give_again_still_loads(term, path):
    data = DATA.assign(
        shift=[datetime.time(8 * number) for number in DATA["s"]],
        ward=pd.Categorical(DATA["g"], ["a", "b", "c", "unknown"]),
    )
    fit = sp.cox(PLAIN + term, data)
    fit.save(path)
    close(sp.load(path).residuals(), fit.residuals())
    close(sp.load(path, trusted=True).predict(data), fit.predict(data))


@pytest.mark.parametrize(
    "term", ["scaled(x)", "z + offset(scaled(x))", "z + strata(scaled(x) > 1)"]
)
def test_a_function_that_has_changed_is_warned_of(term, path):
    def scaled(x):
        return 2 * x

    fit = sp.cox(PLAIN + term, DATA)
    fit.save(path)
    close(sp.load(path, trusted=True).predict(NEW), fit.predict(NEW))

    def scaled(x):  # noqa: F811
        return 3 * x

    with pytest.warns(sp.ConvergenceWarning, match="no longer gives the values"):
        close(sp.load(path, trusted=True).residuals(), fit.residuals())


def test_a_special_function_of_scipy_is_found_by_its_address(path):
    def fitted():
        from scipy.special import expit  # noqa: F401

        return sp.cox(PLAIN + "expit(x)", DATA)

    fitted().save(path)
    close(sp.load(path, trusted=True).predict(NEW), fitted().predict(NEW))


def test_a_time_zone_may_be_a_name_but_no_path(path):
    days = pd.to_timedelta(np.arange(len(DATA)), unit="D")
    data = DATA.assign(seen=pd.Timestamp("2020-01-01", tz="UTC") + days)
    fit = sp.cox(PLAIN + "I(seen > pd.Timestamp('2020-01-20', tz='Europe/Paris'))", data)
    fit.save(path)
    close(sp.load(path).predict(data), fit.predict(data))
    for zone in "dateutil/UTC", "dateutil//some/file", "../file", "/some/file":
        fit.save(path)
        replace_text(path, "Europe/Paris", zone)
        with pytest.raises(sp.DataError, match=r"safe set: pd\.Timestamp") as refusal:
            sp.load(path)
        assert refusal.type is sp.DataError


def test_a_function_in_a_list_is_found_under_its_own_name(tmp_path):
    def doubled(x):
        return 2 * x

    functions = [doubled]  # noqa: F841
    fit = sp.cox("Surv(time, status) ~ functions[0](age)", sp.datasets.load("lung"))
    fit.save(tmp_path / "fit")
    again = sp.load(tmp_path / "fit", trusted=True)
    assert again.predict({"age": [60]}).item() == fit.predict({"age": [60]}).item()
