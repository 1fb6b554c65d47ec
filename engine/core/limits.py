"""The ranges that the models cover."""

OLDEST_AGE = 130
LONGEST_TERM = 130
MOST_STATES = 50
OPEN = 999  # the upper end of a band such as 90+
MOST_SEGMENTS = 1000
