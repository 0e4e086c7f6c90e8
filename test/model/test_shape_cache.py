"""Fits repeat exactly, and the cache changes nothing but the time that they take."""

import subprocess
import sys

import numpy as np
import pytest
from support.urdfs import ball, binary_stl, box_triangles, collision_model, joint, link, shape, urdf

from cbf_safety_filter import user_cache
from cbf_safety_filter.model import collision, decomposition, fitting


@pytest.fixture
def home(tmp_path, monkeypatch):
    """Where shapes are kept, in a cache that holds only the kernels."""
    kernels = user_cache.folder("kernels")
    kernels.mkdir(parents=True, exist_ok=True)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    user_cache.folder("kernels").parent.mkdir(parents=True)
    user_cache.folder("kernels").symlink_to(kernels)
    return user_cache.folder("shapes")


@pytest.fixture
def computed(monkeypatch):
    """The names of the slow functions, as they are called."""
    calls = []

    def spy_on(module, name):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given: calls.append(name) or function(*given))

    spy_on(fitting, "fit_capsules")
    spy_on(collision, "judge_pair")
    spy_on(decomposition, "decompose")
    return calls


def folding_arm(folder, length=0.3, span=(-3, 3)):
    """Write an arm whose mesh can swing back onto its base."""
    folder.mkdir(exist_ok=True)
    (folder / "bar.stl").write_bytes(binary_stl(box_triangles((0, 0, 0), (length, 0.05, 0.05))))
    (folder / "arm.urdf").write_text(
        urdf(
            link("base", ball()),
            link("upper"),
            link("lower", shape('<mesh filename="bar.stl"/>')),
            joint("shoulder", "base", "upper"),
            joint("elbow", "upper", "lower", xyz="0.3 0 0", span=span),
        )
    )
    return folder / "arm.urdf"


def outcome(source, **parameters):
    shapes = collision_model(source, **parameters)
    numbers = np.array([[*c.start, *c.end, c.radius] for c in shapes.capsules])
    return numbers.tobytes(), shapes.pair_margin_cap, shapes.ignored_pairs


def test_a_second_load_computes_nothing_even_from_another_folder(tmp_path, home, computed):
    first = outcome(folding_arm(tmp_path / "here"))
    assert computed == ["decompose", "judge_pair", "fit_capsules"]
    assert outcome(folding_arm(tmp_path / "there")) == first
    assert len(computed) == 3


def test_a_changed_mesh_tolerance_or_limit_is_noticed(tmp_path, home):
    first = outcome(folding_arm(tmp_path))
    assert outcome(folding_arm(tmp_path, length=0.4))[0] != first[0]
    assert outcome(folding_arm(tmp_path), shape_tolerance=0.01)[0] != first[0]
    assert ("base", "lower") in first[1]
    assert outcome(folding_arm(tmp_path, span=(-1, 1)))[2]["base", "lower"] == "never touch"


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: bytes(range(256)),
        lambda content: content[:-9] + b"1" + content[-9:],
    ],
    ids=["empty", "cut short", "binary", "other numbers"],
)
def test_damaged_entries_are_computed_again_and_repaired(damage, tmp_path, home, computed):
    source = folding_arm(tmp_path)
    first = outcome(source)
    for path in filter(lambda path: path.is_file(), home.rglob("*")):
        path.write_bytes(damage(path.read_bytes()))
    assert outcome(source) == outcome(source) == first
    assert computed == 2 * ["decompose", "judge_pair", "fit_capsules"]


def test_a_cache_that_cannot_be_written_is_harmless(tmp_path, home, computed):
    home.write_text("a file, where the folder should be")
    source = folding_arm(tmp_path)
    assert outcome(source) == outcome(source)
    assert len(computed) == 6


def test_another_process_fits_the_same_and_with_a_warm_cache_loads_no_scipy(
    tmp_path, home, monkeypatch
):
    script = f"""
import sys
sys.path[:] = {sys.path!r}
from support.urdfs import collision_model
shapes = collision_model(sys.argv[1])
print([c.radius for c in shapes.capsules], "scipy.spatial" in sys.modules)
"""
    source = folding_arm(tmp_path)
    cold, warm = (
        subprocess.check_output([sys.executable, "-c", script, source], text=True).strip()
        for _ in range(2)
    )
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "another"))
    radii = [capsule.radius for capsule in collision_model(source).capsules]
    assert (cold, warm) == (f"{radii} True", f"{radii} False")
