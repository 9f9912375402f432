"""Chooses which services each server holds.

- Entry: `planner` (`plan_deployment`), `fixed_plan` (one plan for all past demand).
- Constraints: `storage` (equation 1), `knapsack` (problem P5), `limits` (all rules as arrays),
  `feasibility` (whether they can hold).
- Compiled searches: `local_search`, with its `moves` and marginal `gains`; `gibbs` (a baseline);
  `batched_search` (runs either).
- For large networks and for rules: `best_response`, in NumPy.
- For shared cores: `priced_search`, with its moves from `facilities`.
"""
