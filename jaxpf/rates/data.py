"""The events to fit: read from a file, or simulated as in the paper."""

import hashlib
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events import Events
from jaxpf.models.cox_process import simulate_cox

Floats = NDArray[np.float64]

# The paper's simulation.
SIGMA, ALPHA, BETA = 0.3, 1.0, 0.5
WINDOW = (0.0, 200.0)
SIMULATION_STEP = 0.01
MAX_SIMULATED_SPAN = 10_000


class Data(NamedTuple):
    """Events, and either the name of their `file` or the `truth` they were simulated from: times and intensities."""

    events: Events
    file: str | None = None
    truth: Floats | None = None
    digest: str | None = None
    """The fingerprint of the events that these stand in for."""

    def fingerprint(self) -> str:
        """The same for the same events, however their file is named, ordered or encoded."""
        if self.digest:
            return self.digest
        events, periods = self.events, self.events.periods
        columns = (
            [events.times] if periods is None else [periods.starts, periods.ends, periods.counts, periods.exposure]
        )
        text = (events.origin.isoformat() if events.origin else "") + f"*{events.num_trials}" * (events.num_trials > 1)
        content = b"".join(x.astype("<f8").tobytes() for x in columns if x is not None)
        return hashlib.sha256(content + text.encode()).hexdigest()


def as_events(times: Floats) -> Events:
    return Events(times, None, "time", np.arange(1, times.size + 1))


def simulate(seed: int, window: tuple[float, float]) -> Data:
    if window[1] - window[0] > MAX_SIMULATED_SPAN:
        raise ValueError(f"A simulation can span {MAX_SIMULATED_SPAN:,} units of time. Shorten --window.")
    with jax.enable_x64(False):
        key = seeded_key(seed, "data")
        drawn = simulate_cox(key, sigma=SIGMA, alpha=ALPHA, beta=BETA, window=window, dt=SIMULATION_STEP)
    if drawn.event_times.size == 0:
        raise ValueError("The simulation gave no events. Lengthen --window.")
    return Data(as_events(drawn.event_times), truth=np.stack([drawn.times, BETA * np.exp(-ALPHA * drawn.states)]))


def seeded_key(seed: int, use: str) -> jax.Array:
    words = np.array([("data", "pilot", "chains").index(use), seed], np.uint32)
    return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")
