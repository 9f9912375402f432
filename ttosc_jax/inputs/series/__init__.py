"""Series of numbers over time, from Prometheus or from files, as the requests of each slot."""
