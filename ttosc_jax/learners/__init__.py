"""Every built-in learner, to subclass, and their replay.

`TTOSC` and `Replay` are in the core. The others have a file each: `printed`, `marginal`, `ddpg`,
`ippo`, `mappo`, `vdn` and `qmix`. `features` has the inputs of their critics. `forecaster`
and `generalist` train the weights that suit any network.
"""

from ttosc_jax.core.replay import Replay
from ttosc_jax.core.ttosc import TTOSC
from ttosc_jax.learners.ddpg import DDPG
from ttosc_jax.learners.ippo import IPPO
from ttosc_jax.learners.mappo import MAPPO
from ttosc_jax.learners.marginal import Marginal
from ttosc_jax.learners.printed import TTOSCPrinted
from ttosc_jax.learners.qmix import QMIX
from ttosc_jax.learners.vdn import VDN

__all__ = ["DDPG", "IPPO", "MAPPO", "QMIX", "TTOSC", "VDN", "Marginal", "Replay", "TTOSCPrinted"]
