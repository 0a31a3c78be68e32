"""Groups made by long terms have long names, which must not crowd out their curves."""

from itertools import combinations

import matplotlib.pyplot as plt
import pytest
from support import prepared

import survproc as sp


@pytest.mark.parametrize("size", [None, (3.5, 6)])
def test_the_numbers_at_risk_stay_readable(size):
    right = "pd.qcut(age, 2) + I(ph_karno > ph_karno.median())"
    km = sp.kaplan_meier(f"Surv(time, status) ~ {right}", prepared("lung"))
    given = size and plt.figure(figsize=size, layout="constrained").add_subplot()
    ax = km.plot(at_risk=True, ax=given)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    plt.close(ax.figure)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert ax.get_position().width > 0.6
