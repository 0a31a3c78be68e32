"""The plain state of a stateful transform gives Patsy's values, and is checked field by field."""

import numpy as np
import pandas as pd
import patsy
import pytest

from survproc.data.expressions import Expression
from survproc.data.tables import Table
from survproc.data.transforms import (
    apply_transform,
    checked_transform,
    learn_transform,
)
from survproc.storage.format_1.transforms import from_patsy_attributes

X = pd.Series(np.random.default_rng(0).uniform(20, 80, 50))
PAIR = np.column_stack([X, np.sqrt(X)])
CASES = [
    ("center", [X], {}),
    ("center", [X.astype(int)], {}),
    ("center", [X.astype(np.float32)], {}),
    ("center", [PAIR], {}),
    ("center", [pd.DataFrame(PAIR)], {}),
    ("standardize", [X], {}),
    ("standardize", [PAIR], {"ddof": 1}),
    ("standardize", [X], {"center": False}),
    ("standardize", [X], {"rescale": False}),
    ("bs", [X], {"df": 3}),
    ("bs", [X], {"df": 6, "include_intercept": True}),
    ("bs", [X], {"df": 3, "degree": 0}),
    ("bs", [X], {"df": 20, "degree": 19}),
    ("bs", [X], {"knots": [60, 40, 40], "lower_bound": 0, "upper_bound": 100}),
    ("cr", [X], {"df": 3}),
    ("cr", [X], {"df": 4, "constraints": "center"}),
    ("cr", [X], {"knots": [50], "constraints": [[1, 2, 3]]}),
    ("cc", [X], {"df": 4}),
    ("cc", [X], {"df": 4, "constraints": "center"}),
    ("te", [PAIR, PAIR], {}),
    ("te", [PAIR, X], {"constraints": "center"}),
]


def patsy_transform(function, *args, **options):
    transform = function.__patsy_stateful_transform__()
    transform.memorize_chunk(*args, **options)
    transform.memorize_finish()
    return transform


@pytest.mark.parametrize(("name", "args", "options"), CASES)
def test_the_state_gives_patsys_values_on_new_rows(name, args, options):
    function = getattr(patsy, name)
    reference = patsy_transform(function, *args, **options)
    new = [arg[5:9] for arg in args]
    expected = reference.transform(*new, **options)
    as_saved = {
        key: value.astype(float) if isinstance(value, np.ndarray) else value
        for key, value in vars(reference).items()
    }
    for state in learn_transform(function, *args, **options), from_patsy_attributes(as_saved):
        assert state["function"] == name
        assert not any(len(X) in np.shape(value) for value in state.values())
        found = apply_transform(checked_transform(state), function, *new, **options)
        assert type(found) is type(expected)
        np.testing.assert_allclose(found, np.asarray(expected, float), rtol=1e-14, atol=1e-14)


def test_the_fields_mean_what_their_names_say():
    state = learn_transform(patsy.standardize, np.array([1.0, 2.0, 6.0]), ddof=1)
    expected = {"function": "standardize", "mean": [3], "variance": [14 / 3], "count": 3}
    np.testing.assert_equal(state, expected)


MOMENTS = {"function": "standardize", "mean": np.zeros(1), "variance": np.ones(1), "count": 5}
LINEAR = {"function": "bs", "knots": np.array([0.0, 0, 1, 2, 2]), "degree": 1}
CUBIC = {"function": "cr", "knots": np.arange(3.0), "constraints": np.ones((1, 3))}


@pytest.mark.parametrize(
    ("state", "reason"),
    [
        ([], "dict"),
        ({"function": ["bs"]}, "one of"),
        ({"function": "center"}, "just mean"),
        (MOMENTS | {"rows": np.zeros(5)}, "just"),
        (MOMENTS | {"mean": [0.0]}, "array"),
        (MOMENTS | {"mean": np.array(["0"])}, "floats"),
        (MOMENTS | {"mean": np.array([np.nan])}, "finite"),
        (MOMENTS | {"variance": -np.ones(1)}, "variance"),
        (MOMENTS | {"variance": np.ones(2)}, "variance"),
        (MOMENTS | {"count": 0}, "count"),
        (MOMENTS | {"count": True}, "count"),
        (LINEAR | {"degree": 10**9}, "degree"),
        (LINEAR | {"degree": 2}, "boundary"),
        (LINEAR | {"knots": np.arange(5.0)}, "boundary"),
        (LINEAR | {"knots": np.array([0.0, 0, 3, 2, 2])}, "ascending"),
        (CUBIC | {"knots": np.array([0.0, 1, 1])}, "ascending"),
        (CUBIC | {"knots": np.arange(1e5)}, "entries"),
        (CUBIC | {"function": "cc"}, "constraints"),
        (CUBIC | {"constraints": np.ones((4, 3))}, "constraints"),
        (CUBIC | {"constraints": "center"}, "constraints"),
        ({"function": "te", "constraints": np.empty((0, 10**9))}, "entries"),
        ({"function": "other", "attributes": {1: 2}}, "names"),
    ],
)
def test_a_malformed_state_is_refused(state, reason):
    with pytest.raises(ValueError, match=reason):
        checked_transform(state)


@pytest.mark.parametrize(
    "attributes", [{"_sum": [[1.0]], "_count": 1}, {"_degree": None, "_all_knots": np.ones(2)}, 3]
)
def test_malformed_attributes_are_refused(attributes):
    with pytest.raises(ValueError, match="malformed"):
        from_patsy_attributes(attributes)


class AboveLeast:
    def memorize_chunk(self, x):
        self.least = x.min()

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x - self.least


def test_the_users_own_transform_keeps_its_attributes():
    table = Table({"x": [3, 5]})
    term = Expression.bind("above(x)", table, {"above": patsy.stateful_transform(AboveLeast)})
    term.evaluate(table)
    assert checked_transform(term.transforms[0]) == {
        "function": "other",
        "attributes": {"least": 3},
    }
    assert term.evaluate(Table({"x": [10]})).tolist() == [7]
