"""Describe the public interface, to hold later versions to it.

Record a release with that release installed:

    PYTHONPATH=tests python -m support.interface tests/released/signatures.json

Results are described by example and not by class, since the classes that are only returned are
free to change their names. Examples with the same members share one entry.
"""

import importlib
import inspect
import json
import sys
from dataclasses import fields, is_dataclass
from pathlib import Path

import survproc as sp
from support.examples import DATA, EXAMPLES
from survproc.sklearn import AalenEstimator, AFTEstimator, CoxEstimator

MODULES = (
    "survproc",
    "survproc.datasets",
    "survproc.diagnostics",
    "survproc.reliability",
    "survproc.simulate",
    "survproc.sklearn",
)
ATTRIBUTE = "attribute"


def fitted(estimator):
    return lambda: estimator().fit(DATA[["x", "z"]], DATA[["stop", "event"]])


RETURNED = {
    **EXAMPLES,
    "summary": lambda: EXAMPLES["logrank"]().summary(),
    "censoring": lambda: sp.simulate.type_i(1),
    "cox_estimator": fitted(CoxEstimator),
    "aalen_estimator": fitted(AalenEstimator),
    "aft_estimator": fitted(AFTEstimator),
}


def parameters(function):
    """Each parameter in order, as "KIND name" or "KIND name=default"."""
    found = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.name != "self":
            default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
            found.append(f"{parameter.kind.name} {parameter.name}{default}")
    return found


def is_inherited_from_elsewhere(cls, name):
    """Whether a member comes from Python or scikit-learn, whose versions decide what it is."""
    owners = [base for base in cls.__mro__ if name in vars(base)]
    if not owners:
        return False
    # scikit-learn writes its set_*_request methods into each subclass.
    return name.endswith("_request") or not owners[0].__module__.startswith("survproc")


def members(thing):
    """The public members of a class or an instance: parameters for a method, else ATTRIBUTE."""
    cls = thing if inspect.isclass(thing) else type(thing)
    names = set(dir(thing))
    if is_dataclass(cls):
        names.update(field.name for field in fields(cls))
    found = {}
    for name in sorted(names):
        if name.startswith("_") or is_inherited_from_elsewhere(cls, name):
            continue
        member = getattr(cls, name, None)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        found[name] = parameters(member) if is_method else ATTRIBUTE
    return found


def is_built_by_users(cls):
    """Results are only ever returned, so their constructors are not public."""
    return cls is sp.reliability.Plan or cls.__module__ == "survproc.sklearn"


def describe(thing):
    """One name of an ``__all__``."""
    if inspect.ismodule(thing):
        return {"kind": "module"}
    if not inspect.isclass(thing):
        return {"kind": "function", "parameters": parameters(thing)}
    if is_built_by_users(thing):
        return {"kind": "class", "parameters": parameters(thing), "members": members(thing)}
    return {"kind": "class", "members": members(thing)}


def public_names():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            found[f"{module.__name__}.{name}"] = getattr(module, name)
    return found


def public_classes_of(value):
    """The public classes for which ``isinstance`` holds."""
    classes = {name: cls for name, cls in public_names().items() if inspect.isclass(cls)}
    return [name for name, cls in classes.items() if isinstance(value, cls)]


def record():
    results = {}
    for example, make in RETURNED.items():
        value = make()
        entry = {"classes": public_classes_of(value), "members": members(value)}
        results.setdefault(json.dumps(entry), {"examples": [], **entry})["examples"].append(example)
    names = {name: describe(thing) for name, thing in public_names().items()}
    return {"version": sp.__version__, "names": names, "results": list(results.values())}


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(record(), indent=1) + "\n")
