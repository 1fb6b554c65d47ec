"""From validated rows to a book: each policy's ages and state, its model point and its legs."""
