"""Dagster assets and checks, and the glue between the engine and the warehouse that they share."""
