"""The radio side of a real BSC: its cells as RSL peers, with the mobiles of the stub."""
