"""Tracing. What needs Sionna RT runs under ``make trace-test``."""

import importlib.util

import numpy as np
import pytest
from site_samples import SITE, TEXT, WAVELENGTH_M, scenario_with

import risdfrc
from risdfrc.files.array_files import read_arrays
from risdfrc.sites import tracing
from risdfrc.sites.drawing import channels_at, draw_positions
from risdfrc.sites.tracing import Tracing, trace
from samples import python

needs_sionna = pytest.mark.skipif(not importlib.util.find_spec("sionna"), reason="needs the extra trace")
FREE = Tracing("free-space", instances=3, bounces=0, rays=100)


class LineOfSight:
    """Stands in for Sionna in free space, and counts the points that it is asked for."""

    asked = 0

    def __init__(self, *_):
        pass

    def __call__(self, source_m, points_m):
        LineOfSight.asked += len(points_m)
        ways = (points_m - source_m)[:, None]
        lengths = np.linalg.norm(ways, axis=-1, keepdims=True)
        gains = WAVELENGTH_M / (4 * np.pi * lengths) * np.exp(-2j * np.pi * lengths / WAVELENGTH_M)
        return [tracing.Rays(g[0], way / d, -way / d, d[0]) for g, way, d in zip(gains, ways, lengths, strict=True)]


def assert_is_free_space(path, tolerance):
    expected = channels_at(scenario_with().site, read_arrays(path)["positions_m"], 8)
    for row, instance in enumerate(risdfrc.load_instances(path)):
        assert instance.reciprocal and instance.target_rcs == pytest.approx(4 * np.pi / WAVELENGTH_M**2)
        for name, arrays in expected.items():
            np.testing.assert_allclose(getattr(instance, name), arrays[row], rtol=tolerance)


def test_an_interrupted_trace_goes_on_where_it_stopped(tmp_path, monkeypatch):
    def interrupt(done):
        if done > 30:
            raise KeyboardInterrupt

    monkeypatch.setattr(tracing, "Tracer", LineOfSight)
    settings, out = Tracing("free-space", instances=50), tmp_path / "a.mat"
    with pytest.raises(KeyboardInterrupt):
        trace(scenario_with(), settings, out, interrupt)
    with pytest.raises(risdfrc.InputError, match="other settings"):
        trace(scenario_with(carrier_hz=3e9), settings, out)
    LineOfSight.asked = 0
    trace(scenario_with(), settings, out)
    assert LineOfSight.asked == 2 * 3 * (50 - 42) and [path.name for path in tmp_path.iterdir()] == ["a.mat"]
    assert_is_free_space(out, 1e-8)
    with pytest.raises(risdfrc.InputError, match="never overwritten"):
        trace(scenario_with(), settings, out)


def test_a_trace_names_the_losses_that_it_does_not_use(tmp_path, monkeypatch):
    monkeypatch.setattr(tracing, "Tracer", LineOfSight)
    with pytest.warns(risdfrc.InputWarning, match="does not use site.target.bs_loss_db"):
        trace(scenario_with(target=SITE["target"] | {"bs_loss_db": 20}), FREE, tmp_path / "a.npz")
    assert_is_free_space(tmp_path / "a.npz", 1e-8)


@pytest.mark.parametrize(("llvm", "message"), [(-1, "finds none"), (15, "finds LLVM 15")])
def test_a_missing_or_old_llvm_is_named(llvm, message):
    tracing.check_backend(True, llvm)
    with pytest.raises(risdfrc.InputError, match=f"{message}; install"):
        tracing.check_backend(False, llvm)


@needs_sionna
def test_the_command_names_a_missing_llvm_in_one_line(tmp_path, monkeypatch):
    (tmp_path / "site.toml").write_text(TEXT)
    monkeypatch.setenv("DRJIT_LIBLLVM_PATH", str(tmp_path / "none"))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    done = python("-m", "risdfrc.scripts.trace_site", "site.toml", "--scene", "box", "--out", "a.npz", cwd=tmp_path)
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "LLVM" in done.stderr


@needs_sionna
def test_a_trace_of_free_space_gives_the_sites_own_channels(tmp_path):
    trace(scenario_with(), FREE, tmp_path / "a.npz")
    assert_is_free_space(tmp_path / "a.npz", 0.002)


def sionna_links(scene_file, site, points_m, bounces):
    """Return G and the rows as Sionna makes them from arrays of its own, tracing every element."""
    import drjit
    import mitsuba
    from sionna import rt

    def cell(theta, phi):
        return mitsuba.Complex2f(drjit.sqrt(drjit.pi * drjit.maximum(drjit.sin(theta) * drjit.cos(phi), 0)), 0)

    def array(part, pattern):
        made = rt.PlanarArray(num_rows=part["rows"], num_cols=part["columns"], pattern=pattern, polarization="V")
        # Sionna counts column by column.
        order = np.arange(part["rows"] * part["columns"]).reshape(part["columns"], -1).T.ravel()
        return (
            made,
            order,
            [{"position": part["position_m"], "look_at": np.add(part["position_m"], part["facing"]).tolist()}],
        )

    def link(sender, receiver):
        scene = rt.load_scene(scene_file)
        scene.frequency, scene.tx_array, scene.rx_array = 3.5e9, sender[0], receiver[0]
        scene.add(rt.Transmitter("sender", **sender[2][0]))
        for index, place in enumerate(receiver[2]):
            scene.add(rt.Receiver(f"receiver{index}", **place))
        paths = rt.PathSolver()(scene, bounces, samples_per_src=2000, synthetic_array=False, refraction=False)
        summed = paths.cir(normalize_delays=False, out_type="numpy")[0].sum(axis=(-1, -2))[:, :, 0]
        return summed[:, receiver[1]][..., sender[1]].reshape(-1, len(sender[1]))

    rt.register_antenna_pattern("cell", lambda **keywords: rt.PolarizedAntennaPattern(v_pattern=cell, **keywords))
    station, surface = array(site["base_station"], "iso"), array(site["surface"], "cell")
    single = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    points = single, [0], [{"position": point.tolist()} for point in points_m]
    return link(station, surface), link(station, points), link(surface, points)


UPRIGHT = SITE | {"base_station": {"position_m": [0, 0, 10], "facing": [1, 0.2, 0], "rows": 2, "columns": 3}}


def assert_matches(instance, links, tolerance):
    rows = [
        np.vstack([getattr(instance, f"{name}_{side}") for name in ("target", "clutter", "user")])
        for side in ("direct", "ris")
    ]
    for ours, theirs in zip([instance.bs_to_ris, *rows], links, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance)


@needs_sionna
def test_a_sites_channels_are_sionnas_in_free_space():
    scenario = scenario_with(**UPRIGHT)
    positions_m = draw_positions(scenario.site, [np.random.default_rng(0)])[0]
    assert_matches(scenario.draw(0), sionna_links(None, UPRIGHT, positions_m, 0), 0.002)


@needs_sionna
def test_a_users_own_scene_gives_the_reflections_that_sionna_finds_for_every_element(tmp_path):
    (tmp_path / "Ground.xml").write_text("""<scene version="2.1.0">
        <bsdf type="itu-radio-material" id="soil">
        <string name="type" value="metal"/><float name="thickness" value="1"/></bsdf>
        <shape type="obj" id="ground"><string name="filename" value="ground.obj"/><ref id="soil" name="bsdf"/>
        <boolean name="face_normals" value="true"/></shape></scene>""")
    (tmp_path / "ground.obj").write_text("v -900 -900 0\nv 900 -900 0\nv 0 900 0\nf 1 2 3\n")
    scene = str(tmp_path / "Ground.xml")
    trace(scenario_with(**UPRIGHT), Tracing(scene, instances=1, bounces=1, rays=2000), tmp_path / "a.npz")
    links = sionna_links(scene, UPRIGHT, read_arrays(tmp_path / "a.npz")["positions_m"][0], 1)
    assert_matches(risdfrc.load_instance(tmp_path / "a.npz"), links, 0.01)
    assert not np.allclose(links[0], scenario_with(**UPRIGHT).site.link, rtol=0.05, atol=0)


def test_more_rays_than_fit_in_memory_are_refused():
    with pytest.raises(risdfrc.InputError, match="at most 16777216 rays"):
        Tracing("munich", bounces=16, rays=10**8)


STREET_SOURCE_M = np.array([-15.0, 0, 10])
STREET_POINTS_M = np.random.default_rng(0).uniform([-5, -7, 1.5], [29, 7, 1.5], (16, 3))


@needs_sionna
def test_points_that_are_traced_together_keep_the_paths_that_each_has_alone(monkeypatch):
    def count(groups):
        return sum(len(each.gains) for points_m in groups for each in tracer(STREET_SOURCE_M, points_m))

    tracer = tracing.Tracer("simple-street-canyon", 3.5e9, 4, 20_000)
    alone = count(STREET_POINTS_M[:, None])
    assert count([STREET_POINTS_M]) == pytest.approx(alone, abs=1)
    monkeypatch.setattr(tracing, "_HASH_SLOTS", 1)  # Sionna's own table, which does lose some.
    assert count([STREET_POINTS_M]) < alone - 1


@needs_sionna
def test_a_full_path_buffer_splits_the_points_or_is_named(monkeypatch):
    tracer = tracing.Tracer("simple-street-canyon", 3.5e9, 2, 5000)
    points_m = STREET_POINTS_M[:4]
    whole = [each.gains.sum() for each in tracer(STREET_SOURCE_M, points_m)]
    half = tracer._candidates // 2
    monkeypatch.setattr(tracing, "_PATH_BUFFER", half)
    monkeypatch.setattr(tracing, "_MOST_CANDIDATES", half - 1)
    np.testing.assert_allclose([each.gains.sum() for each in tracer(STREET_SOURCE_M, points_m)], whole, rtol=1e-5)
    monkeypatch.setattr(tracing, "_MOST_CANDIDATES", 2)
    with pytest.warns(risdfrc.InputWarning, match="drops up to 1%"):
        tracer(STREET_SOURCE_M, points_m[:1])
    monkeypatch.setattr(tracing, "_PATH_BUFFER", 3)
    with pytest.raises(risdfrc.InputError, match="fills Sionna RT's buffer"):
        tracer(STREET_SOURCE_M, points_m)
