"""What the paper's model leaves out, without any solver or I/O.

- Delay at a server: `queue` (M/M/1), `cores` (M/M/c), `checked` (tries out a user's model).
- `pool` has the cores, links and cloud that all services share.
- `charges` has energy and money, and `rules` a user's limits on a deployment.
"""
