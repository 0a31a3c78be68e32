"""The long-run figures of a unit that is repaired after each failure."""

import numpy as np
import pandas as pd

from survproc.engine.deferred import special
from survproc.errors import DataError
from survproc.reliability.life import LifeFit
from survproc.results.intervals import normal_quantile


def availability(life: LifeFit, repair: LifeFit, *, alpha: float | None = None) -> pd.DataFrame:
    """Long-run figures of a unit that alternates between independent lives and repairs.

    Returns
    -------
    DataFrame
        Rows mttf, mttr, mtbf (their sum, from one failure to the next) and availability, with
        estimate, se, lower and upper.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.reliability.fit_life
    >>> up = fit("Surv(t)", {"t": [80, 95, 110]}, dist="exponential")
    >>> down = fit("Surv(t)", {"t": [2, 5, 8]}, dist="exponential")
    >>> sp.reliability.availability(up, down)["estimate"].round(2).to_dict()
    {'mttf': 95.0, 'mttr': 5.0, 'mtbf': 100.0, 'availability': 0.95}
    """
    if not isinstance(life, LifeFit) or not isinstance(repair, LifeFit):
        raise DataError(
            "availability takes two results of fit_life: times to failure and to repair."
        )
    alpha = life.alpha if alpha is None else alpha
    table = pd.concat([fit.mttf(alpha=alpha) for fit in (life, repair)]).set_axis(["mttf", "mttr"])
    up, down = table["estimate"]
    up_se, down_se = table["se"]
    z = normal_quantile(alpha) * np.array([-1, 1])
    if not 0 < min(up, down) <= max(up, down) < np.inf:
        raise DataError("Availability needs a positive, finite mean life and mean repair time.")

    # MTBF = MTTF + MTTR, with bounds on the log scale.
    cycle = up + down
    cycle_se = np.hypot(up_se, down_se)
    table.loc["mtbf"] = [cycle, cycle_se, *cycle * np.exp(z * cycle_se / cycle)]

    # A = MTTF / MTBF, with bounds for logit A = log MTTF − log MTTR.
    logit = np.log(up / down)
    logit_se = np.hypot(up_se / up, down_se / down)
    se = logit_se * up * down / cycle**2  # dA = A (1 − A) d logit A
    table.loc["availability"] = [up / cycle, se, *special.expit(logit + z * logit_se)]
    return table
