"""Reserves for every policy year and state, and Thiele's equations to check them."""
