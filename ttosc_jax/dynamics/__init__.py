"""Demand and events beyond the paper's, which plug into the core's environment.

- Demand: `tastes` (by Zipf or by weights), `logged` (a log), `daily` (a cycle, and the clock),
  `movement` (users who move), `user_demand` (a function), `families` (to train the forecaster).
- Events: `downloads` (images take time), `outages` (servers fail).
- Networks: `draws` (a scenario's, with its lasting popularity), `variants` (one for each
  environment), `regimes` (to train the generalist).
"""
