import types

import pytest

from jaxpf.studies.ou import OUCell
from jaxpf.studies.paper import cost
from jaxpf.studies.paper.cox import CoxCell
from jaxpf.studies.paper.figures import FIGURES
from jaxpf.studies.paper.presets import STANDARD
from jaxpf.studies.paper.study import Study, program
from tests.studies.paper.small import STUDY


@pytest.mark.parametrize("slowness", [1, 7])
def test_the_estimate_follows_the_machine(monkeypatch, slowness):
    clock, compiled = [0.0], set()

    def pretend(study, cell, size, progress):
        steps = cell.num_steps if isinstance(cell, OUCell) else 2000
        clock[0] += slowness * (1e-6 * size * steps + 3 * (program(cell) not in compiled))
        compiled.add(program(cell))

    monkeypatch.setattr(Study, "compute", pretend)
    monkeypatch.setattr(cost, "time", types.SimpleNamespace(perf_counter=lambda: clock[0]))
    study = Study(STANDARD, 0, STUDY.observed)
    cells = [cell for cell in FIGURES[1].cells(STANDARD) if cell.scheme == "multinomial"] + FIGURES[7].cells(STANDARD)
    estimate = sum(cost.estimate_seconds(study, cells).values())

    clock[0] = 0.0
    compiled.clear()
    for cell in cells:
        study.compute(cell, study.size(cell), None)
    assert estimate == pytest.approx(clock[0])


def test_chains_side_by_side_last_as_long_as_the_busiest_device():
    seconds = dict(zip("abcde", [7, 4, 2, 2, 3], strict=True))
    assert [cost.wall_seconds([list("abcd")], seconds, devices) for devices in (1, 2, 3, 9)] == [15, 8, 7, 7]
    assert cost.wall_seconds([list("abcd"), ["e"]], seconds, 2) == 11


def test_the_longest_chains_go_first_in_rounds_of_ten_a_device():
    cells = FIGURES[8].cells(STANDARD)
    rounds = cost.in_rounds(Study(STANDARD, 0, STUDY.observed), cells, 4)
    assert [len(chains) for chains in rounds] == [40, 20]
    assert sorted(rounds[0] + rounds[1]) == sorted(cells)
    assert rounds[0].index(CoxCell("ssp", 32)) < rounds[0].index(CoxCell("ssp", 256))


def test_durations_in_words():
    words = [cost.describe_duration(seconds) for seconds in (45, 300, 3600, 36_000, 259_200)]
    assert words == ["45 seconds", "5 minutes", "60 minutes", "10 hours", "3 days"]
