"""Mortality, decrements and interest."""
