"""A project's folder of runs: records, seals, kept inputs, publishing and bundles."""
