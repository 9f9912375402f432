"""Users' files and metrics, as arrays. Nothing here imports JAX.

Bytes to tables: `containers` (globs, archives), `text` (encodings), `table` (picks a format),
`formats` (one reader each), `rows` (what they all give).
Values: `names` (usual headers), `numbers` (marks, units), `times` and `number_times`.
Demand: `logs` (rows to requests), `series` (counters, rates), `trace` (requests to slots).
The network: `sheet` (a small table), `network_tables` (sites, services), `listings` (kubectl,
docker), `links`, `topology` (graphs), `geography`, `latencies`, `cores`, `match_columns`,
`rule_columns`; and `inventory`, which holds the result.
Other tables: `endpoints`, `outage_table`.
"""
