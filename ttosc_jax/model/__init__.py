"""The system model of the paper's section II, without any solver or I/O.

- Given: `network` (servers, services, links), `rules` (a user's limits on a deployment).
- Delay at a server: `cost` (the interface), `paper` (equation 4), `queue` (M/M/1), `cores` (M/M/c),
  `checked` (tries out a user's model).
- Objective: `system` (equations 4 to 6), `objective` (7 to 9), `shares` (of CPUs and links),
  `charges` (energy and money).
- Helpers: `solver` (the scheduler's settings), `arrays` (checks of shapes and values).
"""
