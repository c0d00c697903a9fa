"""Every Python snippet in the manual runs, every link leads somewhere, and the reference is whole."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

pytestmark = pytest.mark.unoptimised
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC = ["", ".models", ".resampling", ".limit", ".exact", ".online", ".smoothing", ".twisting", ".plots", ".io"]
PUBLIC += [".distributions"]
# These compile the most, and are left to `make test-slow`.
LONGEST = {"gibbs.md", "smoothing.md", "gradients.md", "state-space.md", "data.md", "fit.md", "twisting.md"}
LONGEST |= {"own-model.md", "epidemic.md", "mechanistic.md", "smc2.md", "rao-blackwell.md", "other-samplers.md"}
LONGEST |= {"cox.md", "long-runs.md", "contributing.md", "diffusion.md", "diffusions.md", "pmmh.md", "learning.md"}
LONGEST |= {"deep-markov.md", "coupled.md"}


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def timed(path):
    return pytest.param(path, marks=[pytest.mark.slow] * (path.name in LONGEST))


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [timed(page) for page in PAGES if snippets(page)], ids=name_of)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, snippet in enumerate(snippets(page), start=1):
        exec(compile(snippet, f"{name_of(page)}, snippet {number}", "exec"), namespace)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """Those that a code host gives to the page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)]+)\)", prose(page))]
    assert links and [(name_of(page), link) for page, link in links if not leads_somewhere(page, link)] == []


def test_pages_that_the_code_names_exist():
    sources = [
        path for folder in ("jaxpf", "benchmarks", "examples", "tests") for path in (ROOT / folder).rglob("*.py")
    ]
    named = {name for path in sources for name in re.findall(r"docs/[\w/-]+\.md", path.read_text())}
    assert named and [name for name in named if not (ROOT / name).exists()] == []


def in_the_reference():
    """The modules, functions, classes and constants that have an entry."""
    for page in (ROOT / "docs/reference/api").glob("*.md"):
        for directive, name in re.findall(r"^\.\. (\w+):: ([\w.]+)", page.read_text(), re.MULTILINE):
            if directive == "module":
                yield (module := importlib.import_module(name))
            else:
                yield getattr(module, name)


def has_docstring(value):
    """Python writes the signature as the docstring of a dataclass or named tuple that has none."""
    return bool(value.__doc__) and not value.__doc__.startswith(f"{value.__name__}(")


@pytest.mark.parametrize("module", [f"jaxpf{suffix}" for suffix in PUBLIC])
def test_every_public_name_is_in_the_reference_and_has_a_docstring(module):
    module = importlib.import_module(module)
    public = {name: getattr(module, name) for name in module.__all__}
    entries = list(in_the_reference())
    assert [name for name, value in public.items() if not any(value is entry for entry in entries)] == []
    described = {name: value for name, value in public.items() if callable(value) or inspect.ismodule(value)}
    assert [name for name, value in described.items() if not has_docstring(value)] == []
