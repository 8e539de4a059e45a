"""The procedures of the group call service in the MSC. They use no socket and no clock."""
