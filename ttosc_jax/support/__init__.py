"""What every other package needs, with no knowledge of edge computing.

- Input and output: `files` (safe writing), `encodings`, `progress` (status lines),
  `labels` (names that any proxy accepts), `user_objects` (a user's Python objects in a run).
- Running: `threads` (work on all cores), `budget` (the time limit), `runtime` (JAX's settings).
- Compiling: `programs` (`jit` with options), `cache` and `traces` (kept between commands),
  `thresholds` (the sizes at which a method changes).
"""
