"""The layers from M3UA and SCCPlite up to BSSAP and TCAP. They use no socket and no clock."""
