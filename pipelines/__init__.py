"""Definitions, jobs, schedules, sensors, resources and the project's configuration."""
