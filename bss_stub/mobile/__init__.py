"""A mobile: its call control, its uplink access and its voice. It does not depend on a BSS."""
