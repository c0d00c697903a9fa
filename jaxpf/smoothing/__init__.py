"""The law of past states given later data: whole paths by `jaxpf.smooth`, and smoothers for `jaxpf.online`."""

from jaxpf.smoothing.online import fixed_lag, paris

__all__ = ["fixed_lag", "paris"]
