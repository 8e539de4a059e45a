"""Octets to frozen dataclasses and back, a module per protocol."""
