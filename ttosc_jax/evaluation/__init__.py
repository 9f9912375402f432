"""Plays any policy on unseen demand, and measures the result.

- Playing: `trial` (the loop), `routed` (slots with their routing), `comparison` (all policies).
- Measuring: `tails` (percentiles), `whole_tasks` (unsplit tasks), `accounts` (energy and money),
  `breakdown` (by site and service).
- Statistics: `intervals` (of a mean), `bootstrap` (one score over several tasks).
"""
