"""The aggregated bound: the cells of a connected component share their Lagrange multipliers.

- `subproblem` (one server's), `multipliers` (finds good ones), `bound` (evaluates them).
"""
