"""The operations, and their faces on HTTP and the command line."""
