"""What the bounds need of a user's model, beyond the convexity that every solver needs."""

from ttosc_jax.core.errors import InputError
from ttosc_jax.core.system import System


class NoBound(InputError):
    pass


def check_assumptions(system: System) -> None:
    """Where shares are allocated, a bound's best case gives a replica more CPU than it has."""
    if system.split.cpu and (where := system.checked.slower):
        raise NoBound(
            f"There is no lower bound for {system.checked.kind.__name__} with the best split of "
            f"the CPU. It assumes that busy_s never rises with the speed, but {where}. With the "
            "equal split there is a bound."
        )
