"""What is reported of a book: totals, effects, movements and workings."""
