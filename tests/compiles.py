import contextlib
from unittest import mock

import jax.monitoring


@contextlib.contextmanager
def no_compilation():
    """Fails if the block builds any program, whether or not a persistent cache then holds it."""
    seen = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not seen, seen


@contextlib.contextmanager
def no_large_compilation():
    """Fails if the block builds a program with a loop, as every filter has. Laying out data needs none."""
    seen, original = [], jax._src.compiler.compile_or_get_cached

    def noting(backend, module, *arguments, **options):
        if "stablehlo.while" in (text := str(module)):
            seen.append(text[:80])
        return original(backend, module, *arguments, **options)

    with mock.patch.object(jax._src.compiler, "compile_or_get_cached", noting):
        yield
    assert not seen, seen
