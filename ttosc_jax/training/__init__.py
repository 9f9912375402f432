"""Runs the core's training step on the devices at hand.

`agents` joins a learner to its Q-network, which may be a `user_network`. `trainer` splits a run
over devices, and `population` trains many runs as one program.
"""
