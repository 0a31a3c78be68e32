"""Royston and Parmar's model written literally, on scipy.stats."""

import numpy as np
from scipy import stats

LAWS = {"hazard": stats.gumbel_l, "odds": stats.logistic, "normal": stats.norm}


def restricted_cubic(t, knots, gamma):
    """s(log t) as in the paper. It takes complex times, for derivatives by a complex step."""
    u, k = np.log(t), np.log(knots)

    def cube(knot):
        return np.where(u.real > knot, (u - knot) ** 3, 0)

    total = gamma[0] + gamma[1] * u
    for knot, coefficient in zip(k[1:-1], gamma[2:], strict=True):
        share = (k[-1] - knot) / (k[-1] - k[0])
        total = total + coefficient * (cube(knot) - share * cube(k[0]) - (1 - share) * cube(k[-1]))
    return total


class Life:
    """The distribution with g(S(t)) = z(t)."""

    def __init__(self, link, z):
        self.law, self.z = LAWS[link], z

    def sf(self, t):
        t = np.asarray(t, dtype=float)
        inside = (t > 0) & np.isfinite(t)
        with np.errstate(over="ignore"):
            return np.where(inside, self.law.sf(self.z(np.where(inside, t, 1.0))), t <= 0)

    def pdf(self, t):
        t = np.asarray(t, dtype=float)
        return self.law.pdf(self.z(t)) * self.z(t + 1e-30j).imag / 1e-30

    def hazard(self, t):
        return self.pdf(t) / self.sf(t)
