"""`control` beside what operators do today, on real proxies and real requests over loopback."""

from ttosc_jax.studies.benchmarks.live.contest import measure

__all__ = ["measure"]
