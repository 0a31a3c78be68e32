"""What stands in for an object of the release."""

from typing import Any

from survproc.storage.state import Damaged

# Formula functions that have left the module in which the release defined them.
MOVED: dict[tuple[str, str | None], str] = {
    ("survproc.data.expressions", "round_up"): "survproc.data.functions",
}


class Record:
    """The name of a class and the values of its fields, with none of its behaviour."""

    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.name = name
        self.fields = fields

    def __getitem__(self, field: str) -> Any:
        if field not in self.fields:
            raise Damaged(f"a record lacks the field {field}")
        return self.fields[field]

    def pick(self, *fields: str) -> dict[str, Any]:
        """These fields, under their names without a leading underscore."""
        return {field.removeprefix("_"): self[field] for field in fields}

    def unexpected(self) -> Damaged:
        return Damaged(f"a record of {self.name[:40]!r} is out of place")
