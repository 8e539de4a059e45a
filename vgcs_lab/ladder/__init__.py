"""Ladder diagrams, from a running lab or from a capture."""
