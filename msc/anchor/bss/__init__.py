"""The MSC's side of the A interface: a BSS, and each kind of SCCP connection to it."""
