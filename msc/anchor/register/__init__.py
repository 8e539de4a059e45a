"""The two registers of an MSC: the GCR has the groups, and the VLR has the subscribers."""
