"""Why survproc and R may disagree: each cause under its name in docs/methods.md, with its test.

Where a cause changes a value, differential.R works out the right one and survproc must match it.
The tests here are for the rest: refusals, and quantities that do not exist.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from against_r.cases import Case

Values = dict[str, np.ndarray]
# After a disagreement on one of these, the later quantities are not comparable.
_DECISIVE = ("refused", "finite", "coefficients")


def agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return ours.shape == theirs.shape and bool(_close(ours, theirs).all())


def _close(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    return np.isclose(ours, theirs, rtol=1e-5, atol=1e-7, equal_nan=True)


@dataclass(frozen=True)
class Comparison:
    """``instead`` has, by quantity and cause, the values that R's script derived on its own."""

    case: Case
    ours: Values
    r: Values
    instead: dict[str, Values]

    def outcomes(self) -> Iterator[tuple[str, list[str] | None]]:
        """Each quantity with the causes of its disagreement: None if there is none to explain."""
        for name, values in self.ours.items():
            if name.startswith("_"):
                continue
            if agree(values, self.of_r(name)):
                yield name, None
                continue
            yield name, self._causes(name)
            if name in _DECISIVE:
                return

    def of_r(self, name: str) -> np.ndarray:
        return self.r.get(name, np.zeros(0))

    def _causes(self, name: str) -> list[str]:
        for cause, values in self.instead.get(name, {}).items():
            if agree(self.ours[name], values):
                return [cause]
        if name in ("survival se", "survival limits") and self.case.analysis != "turnbull":
            return _at_the_ends(self, name)
        return [cause for cause, applies in _TESTS.items() if applies(self, name)][:1]


def _at_the_ends(found: Comparison, name: str) -> list[str]:
    """Every point that disagrees must be one at which survival is 0 or 1."""
    ours = found.ours[name]
    theirs = found.of_r(name)
    if ours.shape != theirs.shape:
        return []
    survival = np.resize(found.r["survival"], len(ours))
    is_log_log = found.case.options["conf_type"] == "log-log"
    explained = {
        "Errors at survival 0": (survival < 1e-12) & (np.isnan(ours) | np.isnan(theirs)),
        "Log-log limits at survival 1": (survival == 1)
        & (ours == 1)
        & np.isnan(theirs)
        & is_log_log,
    }
    differs = ~_close(ours, theirs)
    if (differs & ~np.any(list(explained.values()), axis=0)).any():
        return []
    return [cause for cause, points in explained.items() if (points & differs).any()]


def _we_refuse(found: Comparison, name: str) -> bool:
    return name == "refused" and bool(found.ours["refused"][0])


def _no_events(found: Comparison, name: str) -> bool:
    return _we_refuse(found, name) and not found.case.used["event"].any()


def _single_cluster(found: Comparison, name: str) -> bool:
    case = found.case
    return _we_refuse(found, name) and case.options["cluster"] and case.used["c"].nunique() == 1


def _informative_sets(case: Case) -> Iterator[pd.DataFrame]:
    """The risk sets. Under the discrete likelihood, one in which all fail says nothing."""
    options = case.options
    is_discrete = case.analysis == "logrank" or options["ties"] == "exact"
    for _, rows in case.used.groupby(case.used["s"] * options["strata"]):
        for time in rows.loc[rows["event"] == 1, "time"].unique():
            has_entered = (rows["start"] < time) | (not options["entry"])
            at_risk = rows[has_entered & (rows["time"] >= time)]
            all_fail = ((at_risk["time"] == time) & (at_risk["event"] == 1)).all()
            if not (all_fail and is_discrete):
                yield at_risk


def _no_information(found: Comparison, name: str) -> bool:
    case = found.case
    terms = case.options["terms"].split(" + ")
    if case.analysis == "logrank":
        is_mixed = any(rows["g"].nunique() > 1 for rows in _informative_sets(case))
        return _we_refuse(found, name) and not is_mixed
    if case.analysis == "aalen":
        rank = np.linalg.matrix_rank(case.used[terms] - case.used[terms].iloc[0])
        return name == "refused" and not _we_refuse(found, name) and rank < len(terms)
    if case.analysis != "cox" or name not in ("finite", "coefficients") or not found.ours["finite"]:
        return False
    within = [rows[terms] - rows[terms].iloc[0] for rows in _informative_sets(case)]
    rank = np.linalg.matrix_rank(np.vstack(within)) if within else 0
    estimated = np.isfinite(found.ours["coefficients"]).sum()
    return estimated == rank < len(terms) and agree(found.ours["loglik"], found.of_r("loglik"))


def _infinite(found: Comparison, name: str) -> bool:
    """survproc warns of an infinite estimate; R gets no higher, and fails or runs off as well."""
    if name not in ("refused", "finite", "loglik") or found.ours.get("finite", [True])[0]:
        return False
    if found.r["refused"][0]:
        return True
    runs_off = not found.r["finite"][0] or not (np.abs(found.r["coefficients"]) < 15).all()
    return runs_off and not found.ours["_loglik"][0] < found.r["loglik"][-1] - 1e-6


def _only_rounding(found: Comparison, name: str) -> bool:
    if name == "zph":
        # cox.zph stops at a singular matrix.
        is_singular = found.ours["_zph df"][0] < len(found.ours["coefficients"])
        return is_singular and bool(np.isnan(found.r["zph"]).all())
    return found.case.analysis == "logrank" and _we_refuse(found, name) and _is_zero(found)


def _is_zero(found: Comparison) -> bool:
    """Whether the robust score statistic is zero once the noise is taken out of its variance."""
    return any(values[0] == 0 for values in found.instead.get("statistic", {}).values())


def _no_pairs(found: Comparison, name: str) -> bool:
    return name.startswith("concordance") and found.r["_pairs"][0] < 1e-12


def _turnbull(found: Comparison, name: str) -> bool:
    """survproc's curve meets the conditions for a maximum, and its errors are from the information."""
    if found.case.analysis != "turnbull" or _we_refuse(found, name):
        return False
    rows = found.case.used
    points = np.append(found.case.options["grid"], np.inf)
    lower = rows["lower"].fillna(-1.0).to_numpy()[:, None]
    upper = rows["upper"].fillna(np.inf).to_numpy()[:, None]
    covers = ((lower < points) & (points <= upper)) | ((lower == upper) & (points == upper))
    weights = rows["w"].to_numpy()
    survival = found.ours["survival"]
    mass = -np.diff(survival, prepend=1.0, append=0.0)
    chances = covers @ mass
    # No point may gain from more mass: Σ w 1(the row covers it) / P ≤ Σ w.
    if not (weights / chances @ covers <= weights.sum() * (1 + 1e-7)).all():
        return False

    held = np.flatnonzero(mass > 0)
    # The last mass is one minus the others.
    scores = (1.0 * covers[:, held[:-1]] - covers[:, held[-1:]]) / chances[:, None]
    cov = np.linalg.inv(scores.T * weights @ scores)
    if found.case.options["robust"]:
        cov = cov @ (scores.T * weights**2 @ scores) @ cov
    passed = 1.0 * (held[:-1] <= np.arange(len(survival))[:, None])
    se = np.sqrt(np.diag(passed @ cov @ passed.T))
    return agree(found.ours["survival se"], np.where(survival > 0, se, np.nan))


_TESTS: dict[str, Callable[[Comparison, str], bool]] = {
    "No events": _no_events,
    "A single cluster": _single_cluster,
    "A term without information": _no_information,
    "Infinite estimates": _infinite,
    "A variance that is only rounding": _only_rounding,
    "Concordance without comparable pairs": _no_pairs,
    "Turnbull's estimate": lambda found, name: name != "survival se" and _turnbull(found, name),
    "Turnbull errors": _turnbull,
}
