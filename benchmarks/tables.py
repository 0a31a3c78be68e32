"""Keep the tables of measured figures in docs/ up to date."""

from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def update_table(page, name, header, rows):
    """Replace or add rows, keyed by their first cell, in the table between a page's markers."""
    path = DOCS / page
    opening, closing = f"<!-- {name} -->\n", f"<!-- end {name} -->"
    before, _, rest = path.read_text().partition(opening)
    old, _, after = rest.partition(closing)
    lines = {line.split("|")[1].strip(): line for line in old.splitlines()[2:]}
    lines |= {row[0]: "| " + " | ".join(row) + " |" for row in rows}
    table = ["| " + " | ".join(header) + " |", "|" + " --- |" * len(header), *lines.values()]
    path.write_text(before + opening + "\n".join(table) + "\n" + closing + after)
