"""Policies compared on held-out demand."""
