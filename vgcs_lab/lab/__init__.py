"""A running lab: its members, its actors, and what is expected of them."""
