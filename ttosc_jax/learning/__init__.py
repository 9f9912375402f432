"""Trains agents and the forecaster: one loop for all, and one file for each algorithm.

- Interfaces: `interface` (`Learner`), `algorithm` (anything trainable), `agents` (joins the two).
- Loop: `trainer` (over devices), `loop` (one episode), `lockstep` (several runs at once), `state`
  (weights and Adam), `replay` (past frames), `features` (inputs of critics).
- Algorithms: `ttosc` (the paper's), `marginal`, `ddpg`, `ippo`, `mappo`, `vdn`, `qmix`;
  `forecaster`.
"""
