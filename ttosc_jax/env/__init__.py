"""Where policies play: demand, downloads, outages and rates, and building them from a config."""
