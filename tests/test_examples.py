"""Each program in examples/ runs, and prints what it claims to show: in small under `make test`, and as written."""

import ast
import re
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
# What stands in for the constants at the top of each example.
TINY = {
    "cluster.py": {"NUM_REPLICATES": 4},
    "cox_gradient.py": {"NUM_STEPS": 3, "NUM_PARTICLES": 64},
    "cox_pmmh.py": {"NUM_ITERATIONS": 100},
    "evidence.py": {"NUM_DAYS": 5, "NUM_SAMPLES": 100},
    "neural_sde.py": {"NUM_STEPS": 3},
    "ou_box.py": {"NUM_REPLICATES": 40, "LOG2_DTS": (-6,)},
    "own_model.py": {},
    "tracking.py": {"NUM_REPORTS": 10, "NUM_PARTICLES": 500},
    "twisted.py": {"NUM_OBSERVATIONS": 10, "NUM_REPLICATES": 10},
    "volatility.py": {"NUM_STEPS": 3, "NUM_PATHS": 10},
}
# The words before some of the printed numbers, and what holds of those numbers at either size.
CLAIMS = {
    # The potential lies in [0, 6] for 5 units of time.
    "cluster.py": ("mean log Z =", lambda log_z: -30 < log_z < 0),
    "cox_gradient.py": ("exact log-likelihood", lambda start, fitted, truth: fitted > start),
    "cox_pmmh.py": ("acceptance rate", lambda rate: 0 < rate < 1),
    # Each is rounded to one decimal.
    "evidence.py": ("log evidence|for spells:", lambda spells, plain, factor: abs(spells - plain - factor) < 0.15),
    "neural_sde.py": ("learnt", lambda *drift: drift[0] > 0 > drift[-1]),
    # Multinomial resampling fills the first half of the lines, and each half ends at the finest step.
    "ou_box.py": ("error in Z:", lambda *errors: errors[len(errors) // 2 - 1] > errors[-1]),
    "own_model.py": ("tracked to|at 9.0 =", lambda error, score: error < 0.2 and score > 0),
    # A range is measured to 3 units.
    "tracking.py": ("at once:|later:", lambda *errors: len(errors) == 2 and max(errors) < 3 * 3),
    "twisted.py": ("deviation of", lambda plain, quasi, twisted: twisted < plain / 2),
    # The search starts at mu = 0, and the truth is −1.
    "volatility.py": ("estimate", lambda mu, rho, sigma: -2 < mu < 0),
}


NAMES = sorted(path.name for path in EXAMPLES.glob("*.py"))
# These are nearly all compiling, of methods that other tests run.
LONGEST = "cox_gradient.py", "cox_pmmh.py", "evidence.py", "tracking.py", "twisted.py", "volatility.py"


def with_constants(example, constants):
    """The example's code, with other values for constants that it assigns at the top level."""
    module, unused = ast.parse((EXAMPLES / example).read_text()), dict(constants)
    for statement in [statement for statement in module.body if isinstance(statement, ast.Assign)]:
        names = [node.id for node in ast.walk(statement.targets[0]) if isinstance(node, ast.Name)]
        changes = "\n".join(f"{name} = {unused.pop(name)!r}" for name in names if name in unused)
        after = module.body.index(statement) + 1
        module.body[after:after] = ast.parse(changes).body
    assert not unused, f"{example} has no such constants"
    return compile(module, EXAMPLES / example, "exec")


@pytest.mark.unoptimised
@pytest.mark.parametrize("size", ["tiny", pytest.param("full", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "example", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONGEST)) for name in NAMES]
)
def test_an_example_shows_what_it_claims(example, size, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(with_constants(example, TINY[example] if size == "tiny" else {}), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    words, holds = CLAIMS[example]
    assert holds(*map(float, re.findall(rf"(?:{words}) +(-?\d+\.\d+)", printed))), printed
    assert not re.search(r"\b(nan|inf)\b", printed)
    for picture in re.findall(r"\w+\.png", printed):
        assert Path(picture).read_bytes().startswith(b"\x89PNG")
