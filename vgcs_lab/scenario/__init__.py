"""Scenarios: reading them, and playing them in a lab."""
