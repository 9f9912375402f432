"""A plan as the configs of proxies and clusters.

`routes` holds the plan, with `weights` (whole numbers) and `estimates` (for routing by queue).
`haproxy`, `envoy` and `kubernetes` write it, with one meaning of `health`, into a `folder`.
"""
