"""The stub BSS: its A interface and its cells. `bss.py` has an overview."""
