"""A running lab: its nodes, the handles that a test holds on them, and its expectations."""
