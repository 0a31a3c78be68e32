"""Results whose labels would break HTML, LaTeX or Matplotlib if they were not escaped."""

import survproc as sp
from support.rows import random_rows

HOSTILE = r"_<script>$\bad{$ & 5%"
DATA = (
    random_rows(0).replace({"g": {"c": HOSTILE}}).assign(id=lambda d: HOSTILE + d["id"].astype(str))
)
DATA["g"] = DATA["g"].astype("category").cat.reorder_categories(["a", "b", HOSTILE])
ROWS = "Surv(start, stop, event) ~ "
RESULTS = {
    "km": lambda: sp.kaplan_meier(ROWS + "g", DATA),
    "na": lambda: sp.nelson_aalen(ROWS + "g", DATA),
    "cox": lambda: sp.cox(ROWS + "x + g", DATA),
    "baseline": lambda: sp.cox(ROWS + "x + strata(g)", DATA).baseline(),
    "predicted": lambda: sp.cox(ROWS + "x", DATA).predict_curves(DATA.set_index("id").head(2)),
    "aalen": lambda: sp.aalen(ROWS + "g", DATA),
    "aft": lambda: sp.aft(ROWS + "g", DATA),
    "check": lambda: sp.diagnostics.residual_process(sp.cox(ROWS + "x", DATA), "g", draws=20),
    "deviance": lambda: sp.diagnostics.deviance_residuals(sp.cox(ROWS + "x", DATA, id="id")),
    "logrank": lambda: sp.logrank(ROWS + "g", DATA),
    "process": lambda: sp.counting_process(ROWS + f"I(g == {HOSTILE!r})", DATA, id="id"),
}
