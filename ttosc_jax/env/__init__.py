"""The environment in which policies play, and the demand that they meet.

- Core: `world` (built from a config), `episode` (`reset` and `step`), `observation` (what agents
  see), `scenario` (draws a network), `costs` (meters energy and money).
- Demand: `demand` (Zipf or a log), `daily` (a cycle), `movement` (users who move), `user_demand` (a
  function), `families` (to train the forecaster), `splits` (training and held-out).
- Options: `downloads` (images take time), `outages` (servers fail).
"""
