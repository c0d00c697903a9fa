"""The parts of `iterated_filter` and `profile`."""
