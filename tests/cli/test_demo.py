import pytest

from jaxpf.cli import main


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_demo_prints_one_screen_and_ends_with_its_two_figures(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr()
    lines = printed.out.splitlines()
    assert len(lines) <= 24 and not printed.err
    for line, name in zip(lines[-2:], ["errors.png", "rate.png"], strict=True):
        assert line.endswith(str(tmp_path / name)) and (tmp_path / name).read_bytes().startswith(b"\x89PNG")
