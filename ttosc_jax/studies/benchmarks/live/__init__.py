"""`control` beside what operators do today, on real proxies and real requests over loopback.

- `contest` (the runs and failure drills), `scenario` (sites and demand).
- `servers` (replicas and the client), `programs` (HAProxy and Prometheus as child processes).
"""

from ttosc_jax.studies.benchmarks.live.contest import measure

__all__ = ["measure"]
