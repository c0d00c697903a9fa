"""The particle filter as its time step goes to zero: the resampling intensities, and the process they drive."""

from jaxpf.limit.box import ou_box
from jaxpf.limit.intensities import SCHEMES, intensity, overall_rate
from jaxpf.limit.process import LimitResult, simulate

__all__ = ["SCHEMES", "LimitResult", "intensity", "ou_box", "overall_rate", "simulate"]
