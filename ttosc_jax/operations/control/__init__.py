"""The loop from metrics to running proxies.

`loop` runs it, from `options` and a `start`. It reads `tables`, `demand` and the replicas'
`health`; makes `decisions`, which `replicas` carries out in steps; keeps a `memory`; and ends with
`publishing` its files and updating the `proxies`.
"""
