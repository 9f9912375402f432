"""Demand from Prometheus."""
