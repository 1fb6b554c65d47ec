"""The work behind each asset, on the draft warehouse of one run."""
