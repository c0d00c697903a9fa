"""Deals the chains of `jaxpf paper` to all the devices of all processes, and saves each as it ends.

The processes meet often to pool their news, and each draws the same conclusions from it. None waits long for another,
which XLA would not allow.
"""

import collections
import concurrent.futures
import enum
from collections.abc import Callable
from typing import Any

import jax

from jaxpf.cli.cluster import deferred_interrupt, failing_together, sent_to_writer, summed
from jaxpf.cli.runtime import is_writer
from jaxpf.studies.paper.cox import CoxCell
from jaxpf.studies.paper.store import Store
from jaxpf.studies.paper.workers import Chain, Workers

SECONDS_BETWEEN_MEETINGS = 0.25


class _State(enum.IntEnum):
    UNDER_WAY = 0
    FINISHED = 1
    STOPPED = 2
    FAILED = 3


def compute_chains(store: Store, cells: list[CoxCell], report: Callable[[dict[CoxCell, int]], None]) -> None:
    """A device that is free takes the next cell. `report` is told the iterations so far of those under way.

    Ctrl-C or a failure, in any process, stops them all. What has finished by then is saved.
    """
    waiting, free = collections.deque(cells), collections.deque(jax.devices())
    running: dict[CoxCell, Any] = {}
    mine: dict[CoxCell, Chain] = {}
    interrupts = failed = 0
    with deferred_interrupt() as interrupted, Workers(store.study) as workers:
        while waiting or running:
            while waiting and free:
                cell, device = waiting.popleft(), free.popleft()
                running[cell] = device
                if device.process_index == jax.process_index():
                    mine[cell] = workers.start(cell, store.study.size(cell), device)
            _pause([mine[cell] for cell in running if cell in mine])
            *news, (interrupts, _) = summed([*(_news(mine.get(cell)) for cell in cells), (interrupted(), 0)])
            failed = any(state == _State.FAILED for state, _ in news)
            if interrupts or failed:
                waiting.clear()
                workers.stop()
            current = {cell: row for cell, row in zip(cells, news, strict=True) if cell in running}
            report({cell: done for cell, (_, done) in current.items()})
            for cell, (state, _) in current.items():
                if state == _State.FINISHED:
                    _save(store, cell, mine.pop(cell, None), running[cell].process_index)
                if state != _State.UNDER_WAY:
                    free.append(running.pop(cell))
    if interrupts:
        raise KeyboardInterrupt
    if failed:
        for chain in mine.values():
            chain.future.result()
        # The process whose chain failed has said why.
        raise SystemExit(2)


def _pause(chains: list[Chain]) -> None:
    """Until the next meeting is due, or one of these chains ends."""
    futures = [chain.future for chain in chains] or [concurrent.futures.Future()]
    concurrent.futures.wait(futures, SECONDS_BETWEEN_MEETINGS, concurrent.futures.FIRST_COMPLETED)


def _news(chain: Chain | None) -> tuple[int, int]:
    """A chain's state and iterations. They are zero in the processes that do not run it."""
    if chain is None:
        return 0, 0
    if not chain.future.done():
        return _State.UNDER_WAY, chain.done
    if chain.future.exception() is not None:
        return _State.FAILED, chain.done
    return _State.STOPPED if chain.future.result() is None else _State.FINISHED, chain.done


def _save(store: Store, cell: CoxCell, chain: Chain | None, process: int) -> None:
    arrays = sent_to_writer((chain and chain.future.result()) or {}, process)
    with failing_together():
        if is_writer():
            store.save(cell, arrays)
