"""The rules of the group call service. No sockets and no clock."""
