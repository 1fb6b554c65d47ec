"""The work behind the assets, free of Dagster so that the Python API can share it."""
