"""Many short runs over a grid of settings. A point is one policy under one setting and seed.

- Computing: `table` (`sweep`), `points` (each point), `executors` (on other machines), `store`
  (finished points on disk), `own_parts` (a user's learner and the like).
- Reading: `summary` (means over seeds), `plots` (lines with intervals).
"""
