"""Valuation: a model's probabilities and a product's payments, put together."""
