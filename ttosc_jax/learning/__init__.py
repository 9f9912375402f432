"""Replay, one file for each algorithm, and one training loop for all."""
