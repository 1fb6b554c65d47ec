"""Everything that touches disk: file readers, validation and the DuckDB store."""
