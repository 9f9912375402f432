"""Problem P2: the routing of a slot's tasks with the least delay, as one P4-j for each service.

- Entry: `scheduler` (`schedule`), `gradients` (its derivatives), `flows` (a routing as a list).
- Batching: `batches` (from the host), `vmap_rule` (under `vmap`), `packing` (in one program),
  `one_batch` (on an accelerator).
- On a GPU: `lanes` (a problem in each), `kernel` (runs that in Pallas), `choice` (tries it first).
- Small problems: `tables` (gathers them), `problems` (cost and certificate), `dense` (solves them),
  `pairwise_descent` and `pairwise_queues` (starts in closed form).
- Large problems: `rows` (as lists), `candidates` (replicas to weigh), `sparse` (solves them).
- Both: `projected_gradient`, `simplex` (its projection), `quadratic_models` (for any cost).
"""
