"""Parses scenario files, and plays them in a lab."""
