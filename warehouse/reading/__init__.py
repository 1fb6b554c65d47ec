"""One reading layer for every input: formats, headers, numbers, dates and labels."""
