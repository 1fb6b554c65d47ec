"""The tables of a basis: mortality, improvement, interest and the models' own rates."""
