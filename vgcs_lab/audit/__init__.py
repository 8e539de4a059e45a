"""Checks the group calls in a capture. It shares no rule and no code with the MSC or the stub."""
