"""Other spellings of the same call, and operators that raise no alarm."""

import pytest
from support import close, prepared

import survproc as sp
from survproc.data.formula import parse_right_side, split_formula
from survproc.data.precedence import parentheses_advice


@pytest.mark.parametrize(
    ("keywords", "plain"),
    [
        ("Surv(t, event=d == 2)", "Surv(t, d == 2)"),
        ("Surv(event=d, time=t)", "Surv(t, d)"),
        ("Surv(time=t)", "Surv(t)"),
        ("Surv(t, time2=d)", "Surv(t, d)"),
        ("Surv(s, t, event=d)", "Surv(s, t, d)"),
        ("Surv(s, d, time2=t)", "Surv(s, t, d)"),
        ("Surv(time2=t, time=s, event=d)", "Surv(s, t, d)"),
        ("Interval(a, upper=b)", "Interval(a, b)"),
        ("Interval(a, b, entry=s)", "Interval(s, a, b)"),
    ],
)
def test_keywords_on_the_left(keywords, plain):
    assert split_formula(f"{keywords} ~ x") == split_formula(f"{plain} ~ x")


@pytest.mark.parametrize("left", ["Surv(event=d)", "Surv(t, status=d)", "Surv(s, t, d, event=d)"])
def test_keywords_that_do_not_fit(left):
    with pytest.raises(sp.DataError, match=r"write Surv\(time=, event=\)"):
        split_formula(left)


def test_a_list_of_records_is_a_table():
    lung = prepared("lung")
    fit = sp.cox("Surv(time, event=status) ~ age + sex", lung.to_dict("records"))
    close(fit.params, sp.cox("Surv(time, status) ~ age + sex", lung).params)
    risk = fit.predict([{"age": 50, "sex": 2}, {"age": 60}])
    close(risk, fit.predict({"age": [50, 60], "sex": [2, None]}))


@pytest.mark.parametrize(
    "right",
    ["a*b - a:b", "a*b - b:a", "a - 1", "-1 + a", "0 + a", "(a + b)**2", "(a + b + c)**2 - a:c"],
)
def test_operators_that_do_their_job_raise_no_alarm(right):
    assert parse_right_side(right).notes == ()


@pytest.mark.parametrize(
    "term", ["I((a > 1) & (b < 2))", "I(flags & 4 > 0)", "I(a > (b | c))", "I(a == 'x & y')"]
)
def test_conditions_that_need_no_more_parentheses(term):
    assert parentheses_advice(term) is None
