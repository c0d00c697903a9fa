import contextlib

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
