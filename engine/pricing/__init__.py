"""Premiums for new business: rate tables, comparisons and quotes."""
