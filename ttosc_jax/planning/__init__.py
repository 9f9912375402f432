"""The next frame of a real network: what to deploy, how to route, and a back-test."""
