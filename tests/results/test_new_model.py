"""The model that docs/architecture.md builds is right, and refuses what it cannot do."""

import io
import re
from dataclasses import make_dataclass
from pathlib import Path

import numpy as np
import pytest
from support import close, random_rows

import survproc as sp
from survproc.data.reading import DataOptions, read_sample
from survproc.results.contract import model_record
from survproc.results.estimates import Specification
from survproc.results.fit import fitted_model, present

PAGE = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
EXAMPLE = {}
exec(re.search(r"```python\n(.*?)\nfit = ", PAGE, re.DOTALL)[1], EXAMPLE)
ConstantRate = EXAMPLE["ConstantRate"]
constant_rate = EXAMPLE["constant_rate"]

DATA = random_rows(3, 150, tied=False)
ROWS = "Surv(start, stop, event) ~ x + z"
SAMPLE = read_sample(ROWS, DATA, "with intercept", DataOptions())


@pytest.mark.parametrize("options", [{}, {"cluster": "family"}, {"weights": "w", "robust": True}])
def test_it_is_the_exponential_model(options):
    fit = constant_rate(ROWS, DATA, **options)
    known = sp.aft(ROWS, DATA, dist="exponential", **options)
    close(fit.params, -known.params, rtol=1e-6)
    close(fit.cov_params(), known.cov_params(), rtol=1e-6)
    close(fit.cov_params(robust=False), known.cov_params(robust=False), rtol=1e-6)
    close(fit.hazard_ratios()["lower"], 1 / known.time_ratios()["upper"], rtol=1e-6)
    assert fit.ratios().equals(fit.hazard_ratios())


def test_a_collinear_term_is_left_out():
    with pytest.warns(sp.ConvergenceWarning, match="collinear"):
        fit = constant_rate(ROWS + " + I(2 * x)", DATA, cluster="family")
    plain = constant_rate(ROWS, DATA, cluster="family")
    close(fit.bse[:-1], plain.bse)
    assert np.isnan(fit.params.iloc[-1])
    close(fit.residuals("dfbeta").iloc[:, :-1], plain.residuals("dfbeta"))


def test_what_is_not_declared_is_refused():
    class Careless(ConstantRate):
        def with_sandwich_if_robust(self):
            return self

    with pytest.raises(sp.DataError, match="has no robust variance"):
        present(Careless.fit(SAMPLE, Specification(robust=True)))
    with pytest.raises(sp.DataError, match="has no strata"):
        constant_rate(ROWS + " + strata(s)", DATA)
    with pytest.raises(sp.DataError, match="needs exact times"):
        constant_rate("Interval(stop, stop + 1) ~ x", DATA)


def with_option(declared, value):
    options = make_dataclass(
        "Options", [("option", declared, 1)], bases=(Specification,), frozen=True, kw_only=True
    )

    @model_record
    class WithOption(ConstantRate):
        kind = "test option"
        specification: options

    return present(WithOption.fit(SAMPLE, options(option=value)))


@pytest.mark.parametrize(
    ("declared", "value"),
    [
        (tuple, (1.0, 2.0)),
        (tuple[float, ...], ()),
        (list[int], [1, 2]),
        (np.ndarray, np.eye(2)),
        (int, -1),
        (float | None, None),
        ("float | tuple", 1.5),
    ],
)
def test_options_come_back_as_they_were(declared, value):
    file = io.BytesIO()
    with_option(declared, value).save(file)
    file.seek(0)
    found = fitted_model(sp.load(file)).specification.option
    assert type(found) is type(value)
    assert np.array_equal(found, value)


@pytest.mark.parametrize(("declared", "value"), [(object, len), (int, 1.5), (float, None)])
def test_an_option_that_would_not_load_is_not_saved(declared, value):
    with pytest.raises(sp.DataError, match=r"cannot be saved: Options\.option"):
        with_option(declared, value).save(io.BytesIO())


def test_options_of_an_undeclared_class_are_not_saved():
    options = fitted_model(with_option(int, 2)).specification
    with pytest.raises(sp.DataError, match="declares `specification: Options`"):
        present(ConstantRate.fit(SAMPLE, options)).save(io.BytesIO())
