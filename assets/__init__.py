"""Dagster's assets and checks. Each is a few lines, and its work is in `warehouse` or `engine`."""
