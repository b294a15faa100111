"""Columns whose type has changed since a cell was written.

A swept value is a number until a word such as `auto` joins its sweep, and then its column is text.
Readers of Parquet write a number as text in different ways, or refuse to mix the two. So a cell
gets the very text that a new one would have.
"""

from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from flexlib.experiments.store.columns import TEXT, to_arrow
from flexlib.experiments.store.records import open_cell
from flexlib.io.atomic_files import writing


def retyped(table: pa.Table, schema: pa.Schema, metadata: dict[str, Any]) -> pa.Table:
    """Turn the columns of a cell's `table` into text or numbers, as the `schema` has them."""
    for name in _columns_to_retype(table.schema, schema):
        kind = schema.field(name).type
        value = _configured_value(name, metadata)
        # A cell has nulls in the column of a value that was not swept for it.
        if kind == TEXT and value is not None and not table[name].null_count:
            column = to_arrow(str(value), TEXT, len(table))
        else:
            column = table[name].cast(kind)
        table = table.set_column(table.schema.get_field_index(name), name, column)
    return table


def retype_cell(path: Path, schema: pa.Schema) -> pa.Schema:
    """Rewrite a cell if `retyped` would change it, and return the schema that it then has.

    The caller holds the store's lock.
    """
    file, metadata = open_cell(path)
    if not _columns_to_retype(file.schema_arrow, schema):
        return file.schema_arrow
    new_schema = retyped(file.schema_arrow.empty_table(), schema, metadata).schema
    with (
        writing(path) as partial,
        pq.ParquetWriter(partial, new_schema, write_page_checksum=True) as writer,
    ):
        for group in range(file.num_row_groups):
            writer.write_table(retyped(file.read_row_group(group), schema, metadata))
    return new_schema


def _columns_to_retype(stored: pa.Schema, wanted: pa.Schema) -> list[str]:
    """Name the columns that both have, and that are text in just one of them."""
    shared = [field for field in stored if field.name in wanted.names]
    return [f.name for f in shared if (f.type == TEXT) != (wanted.field(f.name).type == TEXT)]


def _configured_value(column: str, metadata: dict[str, Any]) -> Any:
    """Return the option or parameter behind a `column`, as the config gave it, or None."""
    if column.startswith("option_"):
        return metadata["algorithm"]["options"].get(column.removeprefix("option_"))
    return metadata["parameters"].get(column)
