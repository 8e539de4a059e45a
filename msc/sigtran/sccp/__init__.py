"""SCCP (ITU-T Q.714): connections, connectionless messages and reassembly."""
