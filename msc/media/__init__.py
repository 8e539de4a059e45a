"""Voice over RTP."""
