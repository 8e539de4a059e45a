"""Calls that span several MSCs: the anchor's leg to a relay MSC, and the relay's own part."""
