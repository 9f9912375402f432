"""Puts a config and the user's inputs together.

`world` builds the environment, `splits` has the training and held-out demand, and `costs` meters
energy and money.
"""
