"""The paper, from its model to Algorithm 1. It imports nothing else of the package.

In the paper's order:

- The system: `network` (servers, services, links), `demand` (Zipf), `system` (equations 4 to 6),
  `paper` (the delay at a server, behind the interface `cost`), `objective` (7 to 9), `shares` (of
  CPUs and links), `speed` (of a replica).
- Routing, P4-j: `p4j` (the problem and its certificate), `projected_gradient` (jaxopt), `simplex`
  (its projection), `solver` (its settings).
- Deployment, P5: `knapsack`, `storage` (in whole units).
- The agents: `env` (`reset` and `step`), `observation` (what they see), `gru` and `q_network`
  (their values), `agents` (those with the knapsack).
- Algorithm 1: `ttosc` (exploring, and the loss), `replay`, `loop` (an episode), `train` (all
  episodes), `learner` (the interface), `state` (weights, Adam and schedules).
- Helpers: `arrays` (checks), `axes` (fast reductions), `device` (which path), `errors`.
"""
