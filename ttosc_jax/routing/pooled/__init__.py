"""Routing where services share cores, links and the cloud, and so are no problems of their own.

It runs on the host, in 64 bits: `resources` (what each way uses and costs), `interior_point` (the
convex solver), `weights` (one routing for any number of slots), `delays` (of routed requests).
"""
