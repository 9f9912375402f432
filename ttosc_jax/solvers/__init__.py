"""Routing, placement and lower bounds. They know the delay through `CostModel` alone.

- Problems: `routing` (where tasks go), `placement` (what to deploy), `allocation` (shares of CPUs
  and links), `bounds` (delays that no policy can beat).
- Shared kernels: `water_filling` (one server's best load), `columns` (loops over services and
  slots), `axes` (fast reductions), `index_lists` (indices of static shape).
"""
