"""A plan as the configs of proxies and clusters."""
