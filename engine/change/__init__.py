"""The analysis of change: why the reserve has moved between two valuations."""
