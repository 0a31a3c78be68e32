"""Wald and likelihood-ratio bounds for any function of a life distribution's parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from survproc.engine.arrays import Array
from survproc.engine.linalg import matrix_root
from survproc.engine.newton import Objective
from survproc.errors import check_alpha, check_choice

Function = Callable[[Array], Array]
# Each link, its inverse, and the ends of the quantity's range.
LINKS: dict[str, tuple[Function, Function, float, float]] = {
    "plain": (np.positive, np.positive, -np.inf, np.inf),
    "log": (np.log, np.exp, 0.0, np.inf),
    "logit": (special.logit, special.expit, 0.0, 1.0),
    "log-log": (lambda r: -np.log(-np.log(r)), lambda v: np.exp(-np.exp(-v)), 0.0, 1.0),
}
# A bound this many standard errors away counts as none.
_FAR = 60.0


def one_of(function: Function, position: int) -> Function:
    return lambda theta: function(theta)[[position]]


def tail_probability(alpha: float, side: str) -> float:
    """The chance left beyond each limit that is asked for."""
    check_alpha(alpha)
    check_choice("side", side, ("both", "lower", "upper"))
    return alpha / 2 if side == "both" else alpha


@dataclass(frozen=True)
class Uncertainty:
    theta: Array
    cov: Array
    objective: Objective

    def loadings(self, function: Function) -> Array:
        """How each value moves along the independent errors of θ."""
        steps = 1e-4 * matrix_root(self.cov).T
        with np.errstate(all="ignore"):
            slopes = (
                np.array([function(self.theta + s) - function(self.theta - s) for s in steps])
                / 2e-4
            )
        return np.where(np.isfinite(slopes), slopes, 0.0).T

    def _extreme(self, function: Function, sign: int, slope: Array, z: float) -> float:
        """The largest or smallest value over the likelihood region that holds z standard errors."""
        from scipy import optimize

        root, floor = matrix_root(self.cov), self.objective(self.theta).loglik - z * z / 2
        size = np.linalg.norm(slope)

        def value(theta: Array) -> float:
            return float(sign * function(theta)[0])

        def slack(u: Array) -> float:
            return float(
                np.nan_to_num(
                    self.objective(self.theta + root @ u).loglik - floor, nan=-1e10, neginf=-1e10
                )
            )

        found = optimize.minimize(
            lambda u: -np.clip(value(self.theta + root @ u) / size, -1e12, 1e12),
            0.5 * z * sign * slope / size,
            method="SLSQP",
            jac="3-point",
            bounds=[(-_FAR, _FAR)] * len(slope),
            constraints={"type": "ineq", "fun": slack},
            options={"ftol": 1e-11, "maxiter": 200},
        )
        best = value(self.theta + root @ found.x)
        return sign * (
            np.inf if np.abs(found.x).max() > 0.99 * _FAR or not np.isfinite(best) else best
        )

    def bounds(
        self, function: Function, link: str, alpha: float, method: str, side: str
    ) -> list[Array]:
        """Estimate, se, lower and upper for each value of a function of θ."""
        check_choice("method", method, ("wald", "likelihood"))
        z, (forward, back, lowest, highest) = (
            -special.ndtri(tail_probability(alpha, side)),
            LINKS[link],
        )

        def linked(theta: Array) -> Array:
            return forward(function(theta))

        with np.errstate(all="ignore"):
            estimate, slopes = function(self.theta), self.loadings(linked)
            centre, margin = forward(estimate), z * np.linalg.norm(slopes, axis=1)
            se, ends = (
                np.linalg.norm(self.loadings(function), axis=1),
                [centre - margin, centre + margin],
            )
            for end, sign, name in (ends[0], -1, "lower"), (ends[1], 1, "upper"):
                for j in (
                    np.flatnonzero(margin > 0).tolist()
                    if method == "likelihood" and side in ("both", name)
                    else ()
                ):
                    end[j] = self._extreme(one_of(linked, j), sign, slopes[j], z)
            lower, upper = (np.where(np.isinf(estimate), np.nan, back(end)) for end in ends)
        lower, upper = (
            np.where(side == "upper", lowest, lower),
            np.where(side == "lower", highest, upper),
        )
        return [estimate, np.where(np.isinf(estimate), np.nan, se), lower, upper]
