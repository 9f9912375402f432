"""Every setting and its checks, in plain Python, so that bad input is refused before JAX loads.

- The config: `whole` (`Config`), `section` (checks by type and limits), `file` (as TOML).
- Its sections: `scenario` (a drawn network), `inputs` (a user's files), `learner` (the agents),
  `evaluation` (routing and scoring), `dynamics` (downloads, outages), `costs` (queues, prices).
- By name: `tasks` (fixed problems), `registry` (policies, learners), `algorithms` (each
  one's defaults).
"""
