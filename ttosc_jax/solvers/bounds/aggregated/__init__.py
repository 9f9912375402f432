"""The aggregated bound."""
