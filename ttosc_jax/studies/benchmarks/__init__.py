"""The parts of `ttosc bench`, each with a `measure`, and the peers that they are timed against.

- Routing: `scheduler` (a frame), `latency` (a slot), `sizes` (large networks), `costs` (queues).
- Training: `stages` (of a step), `learners` (each one), `scaling` (by size), `learning` (time to a
  goal), `gpu` (compiled for an H100), `launches` (counts them), `population` (many runs).
- An accelerator: `device` (all its figures), `device_routing` (a frame, beside qpax).
- Placement: `placement` (searches), `policies` (the forecaster), `generalist` (that policy),
  `records` (public instances).
- Whole jobs: `startup` (first update), `job` (a training), `small` (short ones), `live` (proxies).
- Peers and data: `qp_peers` (QP solvers), `mip` (SCIP), `paper_stack` (PyTorch), `unseen` (demand).
- Tools: `timing` (in turns), `fresh` (a new process), `machine` (hardware), `report`, `plots`.
"""
