"""`jointlife.toml`: what it can say, how it is parsed, and the files that it names."""
