"""Reads capture files, from their frames up to the decoded messages of the A interface."""
