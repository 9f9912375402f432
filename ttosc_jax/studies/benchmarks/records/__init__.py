"""Public placement benchmarks, solved as networks and scored by their own rules.

- `files`: the numbers of an instance
- `hash_code`: "Streaming videos" of Google Hash Code 2017
- `p_median`: the p-median problems of OR-Library
- `contest`: `plan_deployment` beside HiGHS
"""

from ttosc_jax.studies.benchmarks.records.contest import measure as measure
