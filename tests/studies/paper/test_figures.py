import dataclasses
import itertools

import numpy as np
import pytest

from jaxpf.cli.comparison import format_autocorrelations, format_efficiency
from jaxpf.studies.ou import OUCell
from jaxpf.studies.paper.cox import CoxCell
from jaxpf.studies.paper.figures import FIGURES, cells_of
from jaxpf.studies.paper.presets import FULL, PRESETS, QUICK, STANDARD
from jaxpf.studies.paper.study import program
from tests.studies.paper.small import STUDY


def test_full_has_the_papers_sizes():
    cells, study = cells_of(FIGURES.values(), FULL), dataclasses.replace(STUDY, preset=FULL)
    ou, cox = ([cell for cell in cells if isinstance(cell, kind)] for kind in (OUCell, CoxCell))
    assert {study.size(cell) for cell in ou} == {10_000}
    assert {study.size(cell) for cell in cox} == {500_000}
    assert {cell.log2_dt for cell in ou} == {0, -2, -4, -6, -8, -10, -12}
    assert {cell.num_particles for cell in ou} == {64, 128, 256, 512}
    assert {cell.num_particles for cell in cox} == {8, 16, 32, 64, 128, 256}
    assert {cell.log2_dt for cell in FIGURES[2].cells(FULL)} == {-12, -6}
    thresholds = [512 * (1 if cell.ess_threshold is None else cell.ess_threshold) for cell in FIGURES[6].cells(FULL)]
    assert set(thresholds) == {*range(0, 513, 64), 480, 496, 504, 508, 510, 511}


@pytest.mark.parametrize("preset", PRESETS.values(), ids=PRESETS)
def test_cells_are_distinct_whole_blocks_and_grouped_by_program(preset):
    cells = cells_of(FIGURES.values(), preset)
    assert len({cell.name for cell in cells}) == len(cells)
    assert all(preset.num_replicates(cell) % preset.block == 0 for cell in cells if isinstance(cell, OUCell))
    assert len(list(itertools.groupby(cells, program))) == len(set(map(program, cells)))
    assert set(FIGURES[7].cells(preset)) < set(FIGURES[8].cells(preset))


def test_efficiency_and_autocorrelation_of_known_chains():
    length, generator = 90_000, np.random.default_rng(0)
    independent = generator.normal(size=(length, 3))
    # Each log α is held for 8 draws: an asymptotic variance of 8, and an autocorrelation of 1 − lag/8.
    held = generator.normal(size=(length, 3))
    held[:, 1] = held[::8, 1].repeat(8)
    chains = {CoxCell("ssp", 16): independent, CoxCell("ssp", 128): held}
    results = {cell: {"samples": 3 + draws * [1, 5, 0.1], "acceptance_rate": 0.5} for cell, draws in chains.items()}
    study = dataclasses.replace(STUDY, preset=FULL)

    table = FIGURES[8].table(study, results)
    assert (abs(table.mean_ire - [16, 128 * 10 / 3]) < 4 * table.mean_ire_se).all()
    table = FIGURES[9].table(study, results)
    assert table.groupby("num_particles").lag.max().to_dict() == {16: 320, 128: 40}
    rows = table.query("num_particles == 128 and 0 < lag < 8")
    assert list(rows.lag) == [2, 4, 6]
    assert (abs(rows.autocorrelation - (1 - rows.lag / 8)) < 4 * rows.autocorrelation_se).all()


def test_the_chains_of_released_presets_keep_their_lengths_so_that_saved_cells_resume():
    assert QUICK.iterations == {16: 1500, 32: 1500}
    assert STANDARD.iterations == {8: 6000, 16: 6000, 32: 50_000, 64: 3000, 128: 2000, 256: 1500}


@pytest.fixture(scope="module")
def mixing_sticky_and_stuck():
    draws = np.random.default_rng(0).normal(size=(10_000, 3))
    chains = {"ssp": draws, "multinomial": draws[::50].repeat(50, axis=0), "residual": draws[:2].repeat(5000, axis=0)}
    return {CoxCell(scheme, 32): {"samples": x, "acceptance_rate": 0.5} for scheme, x in chains.items()}


def test_a_short_chain_gives_no_efficiency_and_says_what_to_run(mixing_sticky_and_stuck):
    study = dataclasses.replace(STUDY, preset=STANDARD)
    table = FIGURES[8].table(study, mixing_sticky_and_stuck)
    assert list(table.verdict) == ["supported", "too short", "too short"]
    assert table.filter(like="mean_ire").notna().sum(axis=1).tolist() == [2, 0, 0]
    assert ["--preset full" in note for note in table.note] == [False, True, True]
    text = format_efficiency(table)
    assert [line.split()[1] for line in text.splitlines() if line.startswith("multinomial")] == ["~0.500", "-"]
    assert text.count("left out") == text.count("--preset full") == 1
    assert "no chain is long enough" in format_efficiency(table[1:])
    lines = format_autocorrelations(FIGURES[9].table(study, mixing_sticky_and_stuck)).splitlines()
    assert {line.split()[0] for line in lines if "~" in line} == {"multinomial", "residual", "~"}


def test_a_sticky_chain_of_the_papers_length_gives_a_lower_bound(mixing_sticky_and_stuck):
    table = FIGURES[8].table(dataclasses.replace(STUDY, preset=FULL), mixing_sticky_and_stuck)
    assert list(table.verdict) == ["supported", "lower bound", "too short"]
    assert table.mean_ire.notna().tolist() == [True, False, False]
    assert table.mean_ire_lower_bound.notna().tolist() == [False, True, False]
    text = format_efficiency(table)
    assert f"> {table.mean_ire_lower_bound[1]:.0f} (" in text
    assert text.count(">") == 1
    assert "--preset full" not in text
