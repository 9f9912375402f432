"""A plan as the configs of proxies and clusters.

`routes` holds the plan, with `weights` (whole numbers), `estimates` (for routing by queue) and
`matching` (of requests to services). `haproxy`, `envoy` and `kubernetes` write it, with one meaning
of `health`, into a `folder`. `rollout` has the steps for a cluster.
"""
