"""Problem P2: where a slot's tasks go."""
