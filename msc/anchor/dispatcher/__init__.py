"""The dispatchers of a call."""
