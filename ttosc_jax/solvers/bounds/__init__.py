"""Delays that no policy can beat."""
