"""Read a table from a file as people really save them.

`formats` tells the kind of file from its first bytes. Delimited text then takes three steps:

1. `layout` and `header` look at the head, for the separator and the row of names.
2. pandas parses the rows: straight from the file if it is `tidy`, or else as `blocks` mends them.
3. `columns` decides, from all of its cells, what each column that is not plainly numeric holds.
"""

from survproc.data.files.formats import read_table

__all__ = ["read_table"]
