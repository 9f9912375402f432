"""For researchers: sweeps, the paper's figures and benchmarks."""
