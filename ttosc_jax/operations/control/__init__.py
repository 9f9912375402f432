"""The loop from metrics to running proxies."""
