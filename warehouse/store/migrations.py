"""Fills the columns that a later format added, in the rows that an earlier format wrote."""

STATEMENTS = (
    # Formats 1 and 2 stored only the rate, at which every stream compounded. This records what
    # those releases did, and must not follow any later change to the engine's increases.
    """UPDATE streams SET index_by_year = (
           SELECT list(pow(1 + growth, year) ORDER BY year) FROM range(201) AS years(year)
       ) WHERE index_by_year IS NULL""",
    "UPDATE checks SET applies = true WHERE applies IS NULL",
)
