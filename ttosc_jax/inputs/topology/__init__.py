"""Networks as graphs, and the ways between their sites."""
