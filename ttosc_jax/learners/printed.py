"""Algorithm 1 exactly as the paper prints it."""

from ttosc_jax.core.ttosc import TTOSC


class TTOSCPrinted(TTOSC):
    """The paper's double DQN, without groups.

    An exploring agent deploys at random, and each learns from the team's whole reward. As
    `ttosc_printed` it also has the paper's sizes, rates and discount as its defaults.
    """

    in_groups = False
