"""Tell amounts with a unit, such as $37.5 and 12 kg, from labels, such as 2a and T1."""

import re
from dataclasses import dataclass

from survproc.data.files.numbers import is_number
from survproc.data.tables import listing
from survproc.errors import DataError

_CURRENCY = r"(?:US|[ACR])?[$€£¥₹₽₩₪₺]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|CZK|PLN|SEK|NOK|DKK"
_MEASURES = (
    r"[kmµμunp]?g|[kcmµμn]?m|[dmµμ]?l|[mµμnp]?mol|lb|oz|ft|in|mi|mile|cc|iu|u|meq|gy|mmhg|bpm|ppm"
    r"|[mµμn]?s|sec|second|min|minute|h|hr|hour|d|day|wk|week|mo|month|y|yr|year|cycle|rpm"
    r"|[km]?v|ma|[km]?wh?|[kmg]?hz|[kmg]?pa|bar|psi|ksi|k?n|k?j|kcal|db|[kmgt]b|k|°\s?[cf]?|kč|zł|kr"
)
_UNIT = re.compile(
    rf"[%‰]|{_CURRENCY}|(?:{_MEASURES})s?[23²³]?(?:/(?:{_MEASURES})[23²³]?)*\.?", re.IGNORECASE
)
_AMOUNT = re.compile(
    rf"(?P<sign>[-+−]?)(?:(?P<currency>{_CURRENCY})\s?)?"
    r"(?P<number>[-+−]?[.,]?\d(?:[\d.,'’\s]*\d)?(?:[eE][-+]?\d+)?)"
    r"(?P<gap>\s*)(?P<unit>(?:[^\W\d]|[%‰°$€£¥₹₽₩₪₺])[^\s]*|°\s[CF])?"
)
# A column with more distinct amounts than this is not a set of treatment arms or stages.
_MOST_LEVELS = 10


@dataclass(frozen=True)
class Amount:
    number: str
    unit: str
    # False for an unknown word, and for one letter with no space before it, as in stage 2d.
    is_certain: bool

    @property
    def kind(self) -> str:
        """The unit, the same for "1 year" and "2 Years". Case matters in mV and MV."""
        unit = self.unit.rstrip(".")
        if len(unit) > 2 and not re.fullmatch("[mM](Pa|Hz|Wh)", unit):
            return unit.lower().removesuffix("s")
        return unit[:1] + unit[1:].lower() if unit[:1] in "mM" else unit.lower()


def is_unit(text: str) -> bool:
    return _UNIT.fullmatch(text) is not None


def parse_amount(cell: str) -> Amount | None:
    """A number with or without a unit."""
    # Accountants put a loss in brackets.
    if cell.startswith("(") and cell.endswith(")") and re.search(_CURRENCY, cell):
        cell = "-" + cell[1:-1]
    match = _AMOUNT.fullmatch(cell)
    if not match or not is_number(match["sign"] + match["number"]):
        return None
    unit = (match["currency"] or "") + (match["unit"] or "")
    is_suffix = not match["gap"] and len(unit) == 1 and unit.isalpha()
    is_certain = bool(match["currency"]) or (is_unit(unit) and not is_suffix)
    if unit and not (is_certain or is_unit(unit) or match["gap"]):
        return None
    return Amount(match["sign"] + match["number"], unit, is_certain)


def without_unit(name: str, cells: list[str]) -> tuple[list[str], str] | None:
    """The numbers and the one unit of a column's distinct cells, or None if they are labels."""
    sample = cells[:: max(1, len(cells) // 200)]
    if 2 * sum(parse_amount(cell) is not None for cell in sample) < len(sample):
        return None
    parsed = [parse_amount(cell) for cell in cells]
    amounts = [amount for amount in parsed if amount]
    with_unit = [amount for amount in amounts if amount.unit]
    if not with_unit:
        return None
    # Zero is the same in any unit.
    kinds = {amount.kind for amount in amounts if amount.unit or amount.number.strip("0.,")}
    many = len({amount.number for amount in with_unit}) > _MOST_LEVELS
    all_amounts = len(amounts) == len(cells)
    certain = all(amount.is_certain for amount in with_unit)
    fractional = any("." in amount.number and is_unit(amount.unit) for amount in with_unit)
    if all_amounts and len(kinds) == 1 and (certain or many or fractional):
        return [amount.number for amount in amounts], with_unit[0].unit
    measured = {amount.number for amount in with_unit if is_unit(amount.unit)}
    if (all_amounts and certain) or len(measured) > _MOST_LEVELS:
        examples = {
            amount.kind if amount else None: cell
            for cell, amount in zip(cells, parsed, strict=True)
        }
        raise DataError(
            f"Column {name!r} holds amounts that are not all in one unit: "
            f"{listing(list(examples.values()))}. Write them in one, or keep the column as it is "
            f"with text=[{name!r}] (--text)."
        )
    return None
