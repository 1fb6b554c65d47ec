"""The valuation basis, built from settings and validated tables, and the stresses on it."""
