"""Best-response search: each server in turn takes its best set of services, given all the others.

It runs in NumPy on lists of tasks, so it compiles nothing and takes any size and any rules.

- `entries`: a frame as a list, and the ways from its origins to the servers
- `curves`: the cost model, on NumPy arrays
- `prices`: what one more task costs at each origin, under a deployment
- `visit`: what each service would save on one server
- `shortlist`: the services that a server weighs, where all would take too long
- `subsets`: the best set that fits
- `server`: one server's response, under the rules
- `trades`: exchanges between two servers
- `search`: sweeps over the servers, with noise and restarts
- `estimates`: the same savings, for reports
"""
