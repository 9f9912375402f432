"""Public placement benchmarks, solved as networks and scored by their own rules.

- Instances: `hash_code` (Google Hash Code 2017), `p_median` (OR-Library), `files` (their numbers).
- Solving: `contest` (`plan_deployment` beside HiGHS), `program` (the integer program for HiGHS).
"""

from ttosc_jax.studies.benchmarks.records.contest import measure as measure
