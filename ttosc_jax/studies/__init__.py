"""For researchers: experiments that take many runs.

- `sweeps` (a grid of settings), `scores` (policies ranked on the named tasks).
- `reproduction` (the paper's figures and claims), `benchmarks` (speed beside other solvers).
"""
