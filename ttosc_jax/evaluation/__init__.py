"""One loop that plays any policy, and its statistics."""
