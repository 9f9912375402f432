"""Best-response search: each server in turn takes its best set of services, given all the others.

It runs in NumPy on lists of tasks, so it compiles nothing and takes any size and any rules.

- Data: `entries` (a frame as a list), `curves` (the cost model), `prices` (marginal delays).
- One server: `shortlist` (services to weigh), `visit` (their savings), `subsets` (the best set that
  fits), `server` (its best response under the rules).
- All servers: `search` (sweeps), `trades` (between two), `estimates` (savings for reports).
"""
