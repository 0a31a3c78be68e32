"""Users' text stays text in a summary."""

import pytest
from support.labelled import RESULTS


@pytest.mark.parametrize("name", RESULTS)
def test_labels_are_escaped(name):
    result = RESULTS[name]()
    assert "<script>" in repr(result)
    assert "<script>" not in result._repr_html_()
    assert "&lt;script&gt;" in result._repr_html_()
    assert r"\& 5\%" in result.summary().as_latex()
