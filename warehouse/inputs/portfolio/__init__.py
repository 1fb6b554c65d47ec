"""The policies: their schema, and reading them in batches."""
