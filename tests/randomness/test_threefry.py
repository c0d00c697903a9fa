import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpf.randomness.noise import threefry4x32

ONES = 0xFFFFFFFF


# The known answers for 20 rounds that Random123 publishes (D. E. Shaw Research).
@pytest.mark.parametrize(
    ("counter", "key", "answer"),
    [
        ([0] * 4, [0] * 4, [0x9C6CA96A, 0xE17EAE66, 0xFC10ECD4, 0x5256A7D8]),
        ([ONES] * 4, [ONES] * 4, [0x2A881696, 0x57012287, 0xF6C7446E, 0xA16A6732]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0, 0x082EFA98, 0xEC4E6C89],
            [0x59CD1DBB, 0xB8879579, 0x86B5D00C, 0xAC8B6D84],
        ),
    ],
)
def test_known_answers(counter, key, answer):
    words = lambda values: list(jnp.asarray(np.array(values, np.uint32)))
    assert [int(word) for word in jax.jit(threefry4x32)(words(key), words(counter))] == answer
