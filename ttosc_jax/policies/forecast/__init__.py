"""Forecasts the next frame's demand, with one small model for any network.

- Model: `memory` (moving averages), `model` (mixes them), `totals` (a correction on many cells).
- Cycles: `periods` (finds one), `cycle` (follows it).
- Output: `slots` (a forecast as slots to search on).
"""
