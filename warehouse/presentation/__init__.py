"""Results for people: headline tables, sentences and exported files."""
