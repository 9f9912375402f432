"""The generalist: one recurrent Q-network for networks of any size.

`features` has what it sees, `model` the network, and `policy` plays it. Its
weights are trained by `learners.generalist`.
"""
