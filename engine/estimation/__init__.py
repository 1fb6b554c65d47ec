"""Estimation: dependence measured from couples, censuses and families."""
