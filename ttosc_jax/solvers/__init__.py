"""Optimisation on the model: routing, the knapsack, marginal gains, search and the bound."""
