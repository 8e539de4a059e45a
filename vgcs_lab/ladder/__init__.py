"""Draws ladder diagrams of a running lab or of a capture."""
