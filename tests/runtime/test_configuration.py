"""`jaxpf.configure`, and the programs that it keeps on disk."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from jax._src.compilation_cache import compress_executable

import jaxpf
from jaxpf.runtime import configuration
from jaxpf.runtime.internal import disk_cache

PROGRAM = """
import jax, jaxpf
from jaxpf.runtime import configuration
configuration.usable_cores = lambda: 3
events = []
jax.monitoring.register_event_listener(lambda event, **details: events.append(event.rpartition("/")[2]))
{before}
jaxpf.configure({options})
assert jax.jit(lambda x: x + 1)(1) == 2
jaxpf.configure({options})
print(jax.device_count(), "compiled" if "cache_misses" in events else "loaded" if "cache_hits" in events else "unkept")
"""


def run(home, before="", options="", **variables):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_NUM_CPU_DEVICES"}
    environment |= {"XDG_CACHE_HOME": str(home), "PYTHONPATH": str(Path(__file__).parents[2])} | variables
    code = PROGRAM.format(before=before, options=options)
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)
    return done.stdout.strip(), done.stderr


def test_every_core_is_used_and_a_second_process_loads_what_the_first_compiled_or_mended(tmp_path):
    assert run(tmp_path) == ("3 compiled", "")
    for entry in (tmp_path / "jaxpf").iterdir():
        entry.write_bytes(entry.read_bytes()[:100])
    assert run(tmp_path) == ("3 compiled", "")
    assert run(tmp_path) == ("3 loaded", "")


def test_a_late_call_says_what_to_do_and_still_keeps_programs(tmp_path):
    printed, said = run(tmp_path, "jax.numpy.zeros(1)", f"cache={str(tmp_path / 'own')!r}")
    assert printed == "1 compiled" and "too late" in said and "Restart" in said
    assert [path.name for path in tmp_path.iterdir()] == ["own"]


def test_a_users_devices_stay_and_a_folder_that_cannot_be_written_is_skipped_with_a_word(tmp_path):
    (home := tmp_path / "file").touch()
    printed, said = run(home, JAX_NUM_CPU_DEVICES="2")
    assert printed == "2 unkept" and "cannot be written" in said and "too late" not in said


@pytest.fixture
def chosen(monkeypatch):
    """The folders that `configure` chooses, without their being used."""
    folders = []
    monkeypatch.setattr(configuration, "keep_programs_in", lambda folder, max_bytes: folders.append(folder))
    return folders


def test_a_users_folder_stays_and_none_is_used_on_request_or_in_a_cluster(chosen, monkeypatch):
    monkeypatch.setattr(configuration, "_OWN_FOLDERS", set())
    jaxpf.configure()
    assert chosen == []
    jaxpf.configure(cache=False)
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)
    jaxpf.configure()
    assert chosen == [None, None]
    with pytest.raises(TypeError, match="must be a folder"):
        jaxpf.configure(cache=3)


def test_the_programs_used_longest_ago_make_room_and_a_cluster_loads_none(tmp_path, monkeypatch):
    entry, key = compress_executable(os.urandom(1000)), lambda letter: f"{letter}-{'0' * 64}"
    store = disk_cache.Store(tmp_path, 4 * len(entry))
    (tmp_path / "users-cache").write_bytes(entry)
    os.utime(tmp_path / "users-cache", (0, 0))
    for age, letter in enumerate("abcd"):
        store.put(key(letter), entry)
        os.utime(tmp_path / f"{key(letter)}-cache", (age, age))
    assert store.get(key("a")) == entry
    store.put(key("e"), entry)
    store.put(key("f"), 5 * entry)
    assert sorted(path.name[0] for path in tmp_path.iterdir()) == list("adeu")
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)
    assert store.get(key("a")) is None


def test_a_disk_that_fills_is_told_of_once(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "replace", full)
    store = disk_cache.Store(tmp_path, 1000)
    with pytest.warns(RuntimeWarning, match="No space left") as said:
        store.put("a", b"1")
        store.put("b", b"2")
    assert len(said) == 1 and not list(tmp_path.iterdir())
