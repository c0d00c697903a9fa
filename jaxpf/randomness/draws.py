"""A model's `initial` as a function of standard normals, which twisting can shift and quasi-Monte Carlo can spread."""

from collections.abc import Callable

from jax import Array

from jaxpf.protocols import Particle
from jaxpf.randomness.noise import key_type
from jaxpf.runtime.internal import Reparameterised


class OpenDraws(Reparameterised):
    """`fn(key)`, called as `(key, normals)` with `size` normals. Independent standard ones leave its law unchanged."""

    def __init__(self, fn: Callable[[Array], Particle]) -> None:
        super().__init__(fn, key_type())
