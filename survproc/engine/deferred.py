"""SciPy's special functions, imported on first use: they would add a fifth to our import time."""

from importlib import import_module
from typing import Any


class _OnFirstUse:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        function = getattr(import_module(self._module), name)
        setattr(self, name, function)
        return function


special = _OnFirstUse("scipy.special")
