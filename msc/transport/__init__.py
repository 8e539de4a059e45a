"""The code that uses asyncio and the operating system: sockets, the clock, logs and captures."""
