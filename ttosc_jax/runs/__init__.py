"""Run folders, and the jobs that fill and read them.

- Training: `training` (start and resume), `episodes` (the loop), `callbacks` (after an episode),
  `hosts` (several processes), `tuning` (the forecaster's weights), `memory` (whether it fits).
- Without a folder: `pure` (`make_train`).
- The folder: `run` (`Run`), `folder` (its inputs), `checkpoints` (its state), `metrics` (its
  curve), `user_parts` (which of a user's objects it had).
- Using runs: `evaluation` (a comparison), `networks` (on unseen ones), `policies` (`make_policy`),
  `sources` (a run under other
  settings), `assembly` (trainers and trials from a config).
"""
