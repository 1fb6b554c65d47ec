"""The valuation basis: mortality, interest and models, built from settings and tables."""
