"""Stress terms for accelerated life tests, available by name in any formula."""

import numpy as np

from survproc.engine.arrays import Array
from survproc.errors import check_choice

# The reciprocal of Boltzmann's constant, in kelvin per electronvolt.
_KELVIN_PER_EV = 11604.51812


def arrhenius(temperature: Array, unit: str = "C") -> Array:
    """1 / kT, whose coefficient is the activation energy in eV. ``unit`` is "C", "K" or "F"."""
    check_choice("unit", unit, ("C", "K", "F"))
    kelvin = (temperature + 459.67) / 1.8 if unit == "F" else temperature + 273.15 * (unit == "C")
    return _KELVIN_PER_EV / np.where(kelvin > 0, kelvin, np.nan)


def inverse_power(stress: Array) -> Array:
    """−log(stress), whose coefficient is n where life is proportional to 1 / stressⁿ."""
    return -np.log(stress)
