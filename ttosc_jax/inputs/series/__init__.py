"""Series of numbers over time, from Prometheus or from files, as the requests of each slot.

`meaning` tells counters, rates and counts apart, and `slots` converts each. Their sources are
`tables`, and `prometheus` through its `client`.
"""
