"""Searches for deployments, and lower bounds. They know the delay through `CostModel` alone.

- Problems: `placement` (what to deploy), `allocation` (shares of CPUs and links), `bounds` (delays
  that no policy can beat).
- Shared kernels: `water_filling` (one server's best load), `columns` (loops over services and
  slots).
"""
