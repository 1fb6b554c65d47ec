"""One run's DuckDB file, and the tables and views that it has."""
