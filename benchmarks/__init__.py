"""Benchmarks: `make bench`, or `make bench ONLY="fits whole"` for some of them."""
