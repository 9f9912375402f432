"""Many short runs over a grid of settings, kept point by point."""
