"""The interpreter gives Python's values inside the safe set, and a prompt DataError outside it."""

import builtins
import datetime
import os
import random
import time
import warnings
from collections import defaultdict
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import patsy
import pytest

from survproc import DataError
from survproc.data.expressions import Expression
from survproc.data.functions import Categories
from survproc.data.interpreter import address, objection, safe_object
from survproc.data.tables import Table


def frame(n):
    rng = np.random.default_rng(n)
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, n), unit="D")
    labels = np.resize(["a", "B ", "cat"], n)
    return pd.DataFrame(
        {
            "x": rng.uniform(0.1, 0.9, n),
            "z": rng.normal(size=n),
            "k": np.resize([1, 2, 3, 4], n),
            "g": labels,
            "o": pd.Series(labels, dtype=object),
            "c": pd.Categorical(labels),
            "gap": np.resize([1.0, np.nan, 3.0], n),
            "start": start,
            "end": start + pd.to_timedelta(rng.integers(1, 9000, n), unit="h"),
        }
    )


DATA = frame(30)
CALLER = {
    "numpy": np,
    "patsy": patsy,
    "tanh": np.tanh,
    "spline": patsy.bs,
    "Deviation": patsy.Sum,
    "limit": 0.5,
    "nothing": None,
    "knots": np.array([0.4, 0.6]),
    "scores": np.array([1.0, 2.0, 4.0, 8.0]),
    "wanted": ["a", "cat"],
    "doses": {"a": 1.5, "B ": 2.5, "cat": 4.0},
    "prices": pd.Series({"a": 1.5, "B ": 2.5, "cat": 4.0}),
    "origin": pd.Timestamp("2020-06-01"),
    "week": datetime.timedelta(days=7),
}
TERMS = """
I(x + z * 2 - 1 / x) ; I(k // 2 + k % 3) ; I(x**2) ; I(2**k) ; I(-x) ; I(+x) ; I(x * 10**-3)
I(x / 10**30) ; I(k.values << 2) ; I(k.values >> 1) ; I(~(x > z)) ; I((x > 0.5) & (z < 0) | (k == 1))
I((x > z) ^ (k != 2)) ; I(x >= limit) ; I(x <= -z) ; I(g == 'a') ; I(o + '_' + o) ; I(1)
I(g + k.astype(str)) ; I(x * (0 < limit < 1)) ; I(x * (2 < limit < 1 / 0)) ; I(x * (nothing or 2))
I(x * (limit and 3)) ; I(x * (not limit)) ; I(x * ('a' in wanted)) ; I(x if nothing is None else z)
log(x) ; exp(z) ; sqrt(x) ; abs(z) ; tanh(z) ; numpy.log1p(x) ; np.log(x, dtype=float)
round_up(x, 0.25) ; arrhenius(x, unit='K') ; arrhenius(k) ; inverse_power(x)
I(x * float('2.5') + int(2.7) + bool(1)) ; I(g == str('a')) ; I(np.pi * x + np.e)
np.where(x > 0.5, 'high', 'low') ; np.where(z > 0, x, np.nan) ; np.clip(z, -1, 1)
np.clip(z, None, a_max=0) ; np.round(x, 1) ; np.round(x, decimals=2) ; np.digitize(x, knots)
np.select([x < 0.3, x < 0.6], [1, z], default=3) ; np.isin(g, wanted) ; np.isin(k, (1, 2), invert=True)
np.column_stack([x, z]) ; I(np.column_stack((x, z)) @ [1, 2]) ; I(np.column_stack([x, z]) * knots)
np.column_stack([bs(x, df=4), z]) ; np.nan_to_num(gap, nan=2) ; np.interp(x, [0, 1], knots)
np.float64(k) ; np.modf(z)[0] ; I(np.array([5, 6, 7, 8])[k - 1]) ; np.logical_and(x > 0.5, z > 0)
pd.cut(x, 3) ; pd.cut(x, [0, 0.5, np.inf], labels=['low', 'high'], right=False) ; pd.isna(gap)
pd.cut(np.asarray(x), bins=[0, 0.5, 1]).astype(str) ; pd.notna(gap) ; pd.cut(x, 3).cat.codes
z.abs() ; k.astype(float) ; k.astype('category') ; x.astype(np.float32) ; k.astype('Int64')
k.astype(dtype=object) ; x.between(0.2, 0.7, inclusive='left') ; z.clip(lower=0) ; z.clip(-x, x)
z.values.clip(min=0) ; gap.fillna(0) ; gap.fillna(x) ; g.isin(wanted) ; k.isin({1, 2}) ; gap.isna()
gap.notna() ; x.round(1) ; k.eq(2) ; k.ne(2) ; x.lt(z) ; x.ge(0.5) ; x.where(z > 0, 0) ; x.mask(z > 0)
x.mul(z).add(1).pow(2) ; g.map({'a': 1, 'cat': -2}) ; g.map(doses) ; g.map(prices) ; c.map(doses)
k.replace({1: 2}) ; g.replace('a', 'cat') ; I(k.astype(object) * x) ; I((x > z).astype(object) * 2)
g.str.lower() ; o.str.upper().str.strip() ; c.str.startswith('c') ; g.str.endswith(('a', 't'))
g.str[0] ; g.str[:2] ; g.str.len() ; (end - start).dt.days ; (end - start).dt.total_seconds()
start.dt.year ; start.dt.month ; end.dt.round('D') ; I(start > origin) ; I(start > '2021-01-01')
I((end - start) / week) ; I((end - start) / np.timedelta64(1, 'D')) ; I(x * pd.Timedelta(days=2).days)
(start - pd.Timestamp('2020-01-01')).dt.days ; I(x.to_numpy()[:, None] > knots) ; I(x * [1, 2][1])
C(g) ; I(C(k)) ; C(k, Sum) ; C(g, Treatment('cat')) ; C(k, Poly(scores)) ; C(k, Deviation(omit=2))
C(k, contrast=patsy.Helmert, levels=[4, 3, 2, 1]) ; C(g, [[1, 0], [0, 1], [-1, -1]]) ; C(k, Diff())
C(x > z, ContrastMatrix([[1], [2]], ['two'])) ; center(x) ; standardize(z, ddof=1) ; scale(k)
I(center(x) ** 2) ; bs(x, df=5) ; bs(x, 4) ; bs(x=x, knots=knots, degree=2) ; spline(x, df=4)
patsy.cr(x, df=3) ; bs(x, knots=[0.5] * 2 + [0.6]) ; cr(x, df=3, constraints='center') ; cc(x, df=4)
te(cr(x, df=3), cc(z, df=3), constraints='center') ; bs(x, df=4)[0] ; bs(x, df=4).values[:, 1:]
"""


def listed(text):
    return [term for line in text.strip().splitlines() for term in line.split(" ; ")]


def described(contrast):
    if contrast is None or isinstance(contrast, type | list):
        return contrast
    return type(contrast), repr(vars(contrast))


def assert_same_as_python(source):
    fitted = Expression.bind(source, Table(DATA), CALLER)
    fitted.evaluate(Table(DATA))
    assert objection(fitted.code, len(fitted.columns), fitted.scope) is None
    new = Table(DATA.iloc[3:20])
    expected = fitted.evaluate(new)
    found = replace(fitted, interpreted=True).evaluate(new)
    assert type(found) is type(expected)
    if isinstance(expected, Categories):
        assert described(found.contrast) == described(expected.contrast)
        assert found.levels == expected.levels
        found = found.data
        expected = expected.data
    if isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True, check_names=False)
    else:
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("source", listed(TERMS))
def test_a_safe_term_has_the_value_that_python_gives(source):
    assert_same_as_python(source)


def test_every_elementwise_function_of_numpy():
    for name, function in vars(np).items():
        if isinstance(function, np.ufunc) and function.signature is None:
            column = "start" if name == "isnat" else "k"
            source = f"np.{name}({', '.join([column] * function.nin)})"
            assert_same_as_python(source + "[0]" if function.nout > 1 else source)


def untrusted(code, scope=None, transforms=None):
    """A term as it might come from a file: numbers in _column0, and text in _column1."""
    return Expression("term", code, ("x", "o"), scope or {}, transforms or {}, interpreted=True)


REFUSED_ON_SIGHT = """
__import__('math').pi ; open('made', 'w') ; np.load('file') ; pd.eval('1') ; len(_column0)
_column0.to_csv('made') ; _column0.__class__ ; (lambda: 1)() ; [v for v in _column0] ; np ; log
I(np).save('made', 1) ; np.log.__self__ ; np.add.outer(_column0, _column0) ; _column2 ; _columns
_column0.map(log) ; _column0.apply(abs) ; _column0.map('log') ; _column0.where(bool) ; [log][0](1)
I(log)(_column0) ; C(_column0, log) ; I(Sum) + 1 ; Sum() ; Q('x') ; f'{_column0}' ; (y := _column0)
log(*[_column0]) ; log(**{'x': 1}) ; log(_column0, _column0) ; log(_column0, out=_column0) ; ...
log(_column0, where=True) ; np.clip(_column0, 0, 1, _column0) ; np.round(_column0, 0, _column0)
np.nan_to_num(_column0, False) ; _column0.fillna(0, inplace=True) ; _column0.values.clip(0, 1, 2)
_column1.replace('a', 'b', regex=True) ; _column1.str.contains('a') ; _column1.str ; 'a'.abs()
_column1.str.repeat(10**9) ; _column0 + 9**9**9 ; _column0 + (1 << 10**12) ; [0] * 10**12
[[0] * 10**5] * 10**5 ; 'a' * 10**12 ; '%999999999d' % 1 ; '%999999999d' % _column0 ; {**{}}
_column0.astype('U999999999') ; np.power(9, 10**18, dtype=object) ; np.timedelta64(1, 'D/0')
((2**60) ** 60) ** 60 ; pd.cut(_column0, bins=10**9) ; pd.cut(_column0, np.float64(1e9))
np.round(_column0, -10**9) ; np.isin(_column0, [0, 10**12], kind='table') ; np.matmul(1, 1)
bs(_column0, df=4) ; _stateful(0, bs)(_column0, df=10**9) ; _stateful(0, bs)(_column0, degree=10**9)
_stateful(0, log)(_column0) ; _stateful(0, bs)
"""
LONG = {
    "empty": "",
    "null": "\0",
    "surrogate": "'\ud800'",
    "statement": "import os",
    "brackets": "(" * 5000 + "1" + ")" * 5000,
    "unclosed": "{" * 150 + ":",
    "signs": "-" * 40_000 + "1",
    "sum": "+".join(["1"] * 20_000),
    "methods": "_column0" + ".abs()" * 500,
    "length": "[" + "1," * 10**6 + "]",
    "steps": "[" + "log(_column0)," * 2000 + "]",
}


@pytest.mark.parametrize(
    "code", [*listed(REFUSED_ON_SIGHT), *(pytest.param(v, id=k) for k, v in LONG.items())]
)
def test_code_outside_the_safe_set_is_refused_with_or_without_data(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert objection(code, 2, {})
    with pytest.raises(DataError, match=r"safe set.*trusted=True"):
        untrusted(code).evaluate(Table(DATA))
    assert not list(tmp_path.iterdir())


def test_the_objection_is_the_offending_piece():
    assert objection("log(_column0) + _column0.cumsum()", 1, {}) == "_column0.cumsum()"
    assert objection(None, 1, {}) == "code of type NoneType"


@pytest.mark.parametrize("code", ["_column0 if 1 else open('made')", "1 or open('made')"])
def test_a_branch_that_is_not_taken_is_checked_too(code):
    assert objection(code, 1, {}) == "open"


def shared_lists():
    lists = [0] * 1000
    for _ in range(2):
        lists = [lists] * 1000
    return lists


@pytest.mark.parametrize(
    "value",
    [os, len, np.load, Table(DATA), [len], {"a": len}, np.array([len]), defaultdict(int)],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.parametrize("code", ["thing", "thing(_column0)", "_column0.map(thing)", "thing.abs()"])
def test_the_scope_cannot_bring_in_code(code, value):
    assert objection(code, 2, {"thing": value})
    with pytest.raises(DataError, match="safe set"):
        untrusted(code, {"thing": value}).evaluate(Table(DATA))


def test_a_scope_that_is_no_dict_is_refused():
    scope = pd.Series([1], index=pd.MultiIndex.from_tuples([("len", "x")]))
    assert objection("_column0 * len([1])", 1, scope)
    with pytest.raises(DataError, match="safe set"):
        replace(untrusted("_column0 * len([1])"), scope=scope).evaluate(Table(DATA))


@pytest.mark.parametrize(
    "code",
    listed("""
_column1 * 10**12 ; np.multiply(_column1, 10**12) ; _column1.mul(10**12) ; _column1 % _column0
round_up(_column1, 10**12) ; np.asarray(_column1, 'str') * 10**9 ; np.array([_column1]) * 10**12
_column0.values[:, None] * _column0.values ; np.column_stack([_column0]) == _column0
np.where(np.column_stack([_column0]), _column0, 0) ; np.column_stack([_column0]) @ [_column0]
np.select([np.column_stack([_column0]) > 0], [_column0]) ; np.column_stack([_column0] * 10**5)
np.where(_column0 > 0, essay, '') ; _column1 + essay ; _column1.map({'a': essay}) ; np.array(lists)
twins + _column0 ; twins[twins] ; hollow + 1 ; np.array([essay])[_column0.astype(int)]
np.isin(_column1, ['b'] * 10**5) ; _column0.replace([0] * 10**5, 1)
_stateful(0, te)(wide, wide, wide) ; _stateful(0, te)(np.column_stack([_column0] * 40), wide)
"""),
)
def test_what_would_exhaust_time_or_memory_is_refused_first(code):
    scope = {
        "essay": "a" * 10**6,
        "lists": shared_lists(),
        "twins": pd.Series(0, index=np.zeros(5000, int)),
        "hollow": np.empty((10**12, 0)),
        "wide": np.ones((5000, 100)),
    }
    term = untrusted(code, scope, {0: {"function": "te", "constraints": None}})
    with pytest.raises(DataError, match="safe set"):
        term.evaluate(Table(frame(5000)))


def test_integers_held_as_objects_do_not_grow():
    code = "np.square(" * 40 + "(_column0 * 0 + 3).astype(int).astype(object)" + ")" * 40
    assert untrusted(code).evaluate(Table(DATA)).dtype == np.int64


def test_an_interpreted_term_learns_nothing():
    term = untrusted("_stateful(0, center)(_column0)")
    with pytest.raises(DataError, match="learned from the data is missing"):
        term.evaluate(Table(DATA))
    assert term.transforms == {}


@pytest.mark.parametrize(
    "state",
    [
        {"function": "bs", "knots": np.arange(8.0), "degree": 10**9},
        {"function": "center", "mean": np.zeros(1)},
        {"function": "other", "attributes": {"transform": len}},
    ],
)
def test_the_state_of_a_transform_is_checked_where_it_is_used(state):
    with pytest.raises(DataError, match=r"degree|belongs to"):
        untrusted("_stateful(0, bs)(_column0)", transforms={0: state}).evaluate(Table(DATA))


def test_a_contrast_cannot_change_the_scope():
    scores = np.array([1.0, 2.0, 6.0])
    value = untrusted("C(_column1, Poly(scores))", {"scores": scores}).evaluate(Table(DATA))
    value.contrast.code_without_intercept(["a", "b", "c"])
    assert scores.tolist() == [1, 2, 6]


@pytest.mark.parametrize("known", [np, pd, np.tanh, np.abs, np.where, pd.cut, patsy.bs, patsy.Sum])
def test_a_safe_object_is_found_at_its_address(known):
    assert safe_object(*address(known)) is known


def test_other_objects_have_an_address_but_are_not_safe():
    assert address(os) == ("os", None)
    assert address(np.load) == ("numpy", "load")
    assert address(random.choice)[1] == "choice"
    for outside in os, np.load, pd.eval, eval, frame, patsy.dmatrix, np.matmul:
        assert safe_object(*address(outside)) is None
    assert safe_object(pd.cut.__module__, "cut") is pd.cut


ATOMS = """
_column1 0 1 -1 2.5 9 10**9 10**18 1e308 'a' '%9999999999d' None True 'U999999999' 'category'
knots doses np pd log len open eval Sum object float np.inf [] _column0.values
"""
CALLS = """
log I C abs int str len open eval getattr round_up arrhenius np.power np.where np.select np.add
np.multiply np.left_shift np.round np.clip np.isin np.interp np.array np.column_stack np.digitize
pd.cut np.float64 pd.Timedelta Poly _stateful(0,bs) _stateful(1,te) _stateful(2,standardize)
"""
MEMBERS = """
abs astype between clip fillna isin map replace round where eq pow mul str.upper values
str.startswith dt.days apply __class__ to_numpy
"""
OPERATORS = "+ - * / // % ** << >> & | ^ @ < == in is and or"


def random_code(rng, depth):
    def part():
        return random_code(rng, depth - 1)

    def parts(least):
        written = [part() for _ in range(rng.randint(least, 2))]
        if rng.random() < 0.1:
            written.append(f"{rng.choice(['out', 'dtype', 'bins', 'df', 'decimals'])}={part()}")
        return ", ".join(written)

    if depth == 0 or rng.random() < 0.25:
        return "_column0" if rng.random() < 0.3 else rng.choice(ATOMS.split())
    forms = [
        lambda: f"({part()} {rng.choice(OPERATORS.split())} {part()})",
        lambda: f"{rng.choice(CALLS.split())}({parts(1)})",
        lambda: f"({part()}).{rng.choice(MEMBERS.split())}({parts(0)})",
        lambda: f"[{part()}, {part()}]",
        lambda: f"({part()})[{rng.choice([part(), ':, None', '::-1'])}]",
        lambda: f"{{{part()}: {part()}}}",
        lambda: f"(-{part()})",
    ]
    return rng.choices(forms, weights=[6, 6, 4, 1, 1, 1, 1])[0]()


def test_random_code_gives_a_value_or_a_data_error_promptly(monkeypatch):
    reached = []

    def spy(*args, **options):
        reached.append(args)

    # No library calls this name, so only a term could reach it, from the builtins or the scope.
    monkeypatch.setattr(builtins, "tripwire", spy, raising=False)
    scope = {"knots": np.array([0.4, 0.6]), "doses": {"a": 1.5}, "open": spy}
    transforms = {
        0: {"function": "bs", "knots": np.array([0.0, 0.0, 1.0, 1.0]), "degree": 1},
        1: {"function": "te", "constraints": None},
        2: {"function": "standardize", "mean": np.ones(1), "variance": np.ones(1), "count": 9},
    }
    learned = deepcopy(transforms)
    data = DATA.copy()
    rng = random.Random(1)
    n_values = 0
    for _ in range(3000):
        code = random_code(rng, 3).replace("eval", "tripwire")
        began = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            objected = objection(code, 2, scope)
            try:
                untrusted(code, scope, transforms).evaluate(Table(data))
            except DataError:
                pass
            else:
                n_values += 1
                # Only a branch that is never taken can be objected to and yet do no harm.
                assert objected is None or " and " in code or " or " in code, code
        assert time.process_time() - began < 2, code
    assert n_values > 200
    assert not reached
    pd.testing.assert_frame_equal(data, DATA)
    np.testing.assert_equal(transforms, learned)
    assert scope["knots"].tolist() == [0.4, 0.6]
