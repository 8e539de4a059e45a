"""A call, its uplink and its talker. A call sees a BSS or a relay MSC only as a `CallLeg`."""
