"""Problem P2: the core's P4-j, made fast for every size, cost and device.

- Entry: `scheduler` (`schedule`), `gradients` (its derivatives), `flows` (a routing as a list).
- Batching: `batches` (from the host), `vmap_rule` (under `vmap`), `packing` (in one program),
  `one_batch` (on an accelerator).
- On a GPU: `lanes` (a problem in each), `kernel` (runs that in Pallas), `choice` (tries it first).
- Small problems: `tables` (gathers them), `dense` (solves them),
  `pairwise_descent` and `pairwise_queues` (starts in closed form).
- Large problems: `rows` (as lists), `candidates` (replicas to weigh), `sparse` (solves them).
- Where services share cores and links: `pooled`.
- Both: `quadratic_models` (for any cost), `index_lists` (indices of static shape).
"""
