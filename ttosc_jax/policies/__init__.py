"""Ways to choose a deployment, behind one interface.

- Interface: `interface` (`Policy` and its `Context`), `users` (wraps a user's policy).
- Baselines: `heuristics` (the paper's), `caches` (LRU and LFU).
- Searches: `planning` (on past demand), `forecasting` (on a forecast, made in `forecast`).
- Agents: `learned` (the policy), `actor` (DDPG's routing), `generalist` (for any network).
- `weights` reads and writes those that suit any network, of which `shipped` has ours.
"""
