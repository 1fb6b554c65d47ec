"""Checks on a run's results, and the gate's comparison with the published run."""
