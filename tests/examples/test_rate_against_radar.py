import numpy as np

from samples import ROOT, python


def test_the_surface_lifts_the_curve_and_the_users_cost_the_radar(tmp_path):
    done = python(ROOT / "examples" / "rate_against_radar.py", "curve.png", "1", cwd=tmp_path)
    assert (tmp_path / "curve.png").exists(), done.stderr
    curves = {line.split(":")[0]: np.array(line.split()[1:], float) for line in done.stdout.splitlines()}
    assert (curves["direct"][:6] > curves["no-ris"][:6] + 2).all()
    assert curves["direct"][0] > curves["direct"][-1] + 2
