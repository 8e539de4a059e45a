"""M3UA, SCCPlite, SCCP and what both ends of the A interface share. No sockets."""
