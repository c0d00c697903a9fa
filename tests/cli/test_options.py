from argparse import ArgumentTypeError
from types import SimpleNamespace

import pytest

from jaxpf import cli
from jaxpf.cli import runtime
from jaxpf.cli.options import finite, fraction, integer, positive


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [(integer(1, 3), "3", 3), (finite, "-1e3", -1000.0), (positive, ".5", 0.5), (fraction, "1", 1.0)],
)
def test_a_number_in_its_range_is_read(parse, text, value):
    assert parse(text) == value and type(parse(text)) is type(value)


@pytest.mark.parametrize(
    ("parse", "text", "wanted"),
    [
        (integer(1), "1.5", "a whole number of at least 1"),
        (integer(1, 3), "4", "a whole number from 1 to 3"),
        (finite, "inf", "a finite number"),
        (positive, "x", "a finite number"),
        (positive, "0", "positive"),
        (fraction, "nan", "a number from 0 to 1"),
        (fraction, "half", "a number from 0 to 1"),
    ],
)
def test_any_other_text_is_refused_with_what_is_wanted(parse, text, wanted):
    with pytest.raises(ArgumentTypeError) as caught:
        parse(text)
    assert str(caught.value) == f"{text!r} is not {wanted}"


@pytest.mark.parametrize(
    ("command", "given", "platforms"),
    [
        (["cox"], None, "cpu"),
        (["demo"], "cuda", "cuda,cpu"),
        (["cox", "--device", "gpu"], None, None),
        (["ou"], None, None),
        (["paper"], "cuda", "cuda,cpu"),
        (["ou", "--device", "cpu"], "cuda", "cpu"),
    ],
)
def test_chains_stay_on_the_cpu_unless_told_otherwise(command, given, platforms, monkeypatch):
    settings = {"jax_platforms": given}
    config = SimpleNamespace(**settings, update=settings.__setitem__, jax_compilation_cache_dir="chosen")
    monkeypatch.setattr(runtime, "jax", SimpleNamespace(config=config, default_backend=lambda: "gpu"))
    monkeypatch.setattr(cli.COMMANDS[command[0]], "run", lambda options: 0)
    assert cli.main(command) == 0 and settings["jax_platforms"] == platforms


def test_asking_for_a_gpu_that_is_not_there_is_an_error(capsys):
    assert cli.main(["ou", "--device", "gpu"]) == 2
    assert "JAX sees no GPU" in capsys.readouterr().err
