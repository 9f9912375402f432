"""The section that describes a drawn network and its demand."""

from dataclasses import dataclass

from ttosc_jax.config.section import Section, setting
from ttosc_jax.core.errors import InputError

MAX_CELLS, MAX_SERVICES = 2000, 10_000
# Three times that of a geostationary satellite. More is taken for a mistake of units.
MOST_LATENCY_MS = 2000


@dataclass(frozen=True)
class Scenario(Section):
    """The network and its demand. Each server or service draws one entry of a list."""

    num_cells: int = setting(5, most=MAX_CELLS)
    """Cells, each with one edge server. With --trace, the busiest are kept."""
    num_services: int = setting(20, most=MAX_SERVICES)
    """Services that users ask for. With --trace, the busiest are kept."""
    scenario_seed: int = setting(0, least=0)
    """The random seed of the network, the lasting part of popularity and the held-out demand."""
    slots_per_frame: int = setting(10, most=10_000)
    """Slots in a frame. Tasks are routed each slot, and services are deployed each frame."""
    frames_per_episode: int = setting(20, least=2, most=100_000)
    """Frames, and so deployment decisions, in an episode."""
    service_gb: tuple[float, ...] = setting((0.1, 0.2, 0.3, 0.4, 0.5), most=1e12)
    """The storage that a service takes on a server, in GB."""
    task_mbit: tuple[float, ...] = setting((8.0, 16.0, 24.0, 32.0, 40.0), most=1e12)
    """The data that a task of a service sends, in Mbit."""
    task_gcycles: tuple[float, ...] = setting((1.0, 2.0, 3.0, 4.0, 5.0), most=1e12, positive=True)
    """The work of a task of a service, in billions of CPU cycles."""
    storage_gb: tuple[float, ...] = setting((2.0,), most=1e12)
    """The storage of a server, in GB."""
    cpu_ghz: tuple[float, ...] = setting((50.0,), most=1e12, positive=True)
    """The CPU speed of a whole server, in GHz."""
    cloud_mbps: tuple[float, ...] = setting((5.0,), most=1e12, positive=True)
    """The rate from a server to the cloud, in Mbit/s."""
    link_mbps: tuple[float, float] = setting((500.0, 1000.0), most=1e12)
    """Lowest and highest rate between servers, in Mbit/s; 0 0 switches cooperation off."""
    cloud_ghz: float = setting(10.0, most=1e12, positive=True)
    """The cloud's CPU speed for each task, in GHz. If sites have cores, a core's by default."""
    users: tuple[int, int] = setting((10, 50), least=0, most=1_000_000)
    """Fewest and most users of a cell, drawn for each episode."""
    zipf_exponent: float = setting(1.2, most=100)
    """How strongly requests favour a cell's top services."""
    shared: float = setting(0.5, most=1)
    """The share of popularity that all cells have in common."""
    persistence: float = setting(0.9, most=1)
    """The share of popularity that never drifts."""
    drift_correlation: float = setting(0.9, most=1)
    """How much the drifting share of popularity correlates from one frame to the next."""
    latency_ms: tuple[float, float] = setting((0.0, 0.0), most=MOST_LATENCY_MS)
    """Lowest and highest latency between servers, in milliseconds."""
    cloud_latency_ms: tuple[float, ...] = setting((0.0,), most=MOST_LATENCY_MS)
    """The latency from a server to the cloud, in milliseconds."""
    mobility: float = setting(0.0, most=1)
    """The chance in each frame that a synthetic user moves to a neighbouring cell."""
    commuters: float = setting(0.7, most=1)
    """With --mobility, the share who head for the centre by day and for home by night."""
    day_frames: int = setting(20, least=2)
    """The frames of a synthetic day, for --mobility, --day-phases and --clock."""
    day_phases: int = setting(1, most=1000)
    """Parts of a synthetic day, each with a lasting popularity of its own."""
    draw_networks: bool = False
    """In training, draw a new network and lasting popularity for each environment and episode."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.day_phases > self.day_frames:
            raise InputError(
                f"day_phases ({self.day_phases}) must be at most day_frames ({self.day_frames})."
            )
        if self.day_phases > 1 and self.mobility:
            raise InputError("Give day_phases or mobility, not both.")
