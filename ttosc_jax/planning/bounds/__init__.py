"""Lower bounds on a frame's delay, by Lagrangian relaxation.

- Entry: `frames` (`lower_bound`), `assumptions` (what a user's model must satisfy).
- Bounds: `lagrangian`, with `cpu_multipliers` (for CPU shares) and `rule_multipliers` (for rules);
  `aggregated` (looser, for large networks); `priced` (for shared cores and links).
"""
