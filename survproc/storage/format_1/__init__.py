"""Read what survproc 0.1.0 wrote, files of format 1 and pickles, as the state of format 2.

That release stored its own objects field by field. Here each becomes an inert `Record`, from which
plain state is picked. The state is then validated like that of any other file, so this package
checks only what keeps it from running code or exhausting memory.

The package is frozen. It knows no model, result or data class, and does its own arithmetic, so
nothing that changes elsewhere can change what an old file means.
"""

from survproc.storage.format_1.nodes import state_from_nodes
from survproc.storage.format_1.pickles import load_pickle

__all__ = ["load_pickle", "state_from_nodes"]
