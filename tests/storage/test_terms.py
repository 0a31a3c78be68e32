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
