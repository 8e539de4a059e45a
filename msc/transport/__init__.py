"""The asyncio shell: sockets, the clock, logs and capture files."""
