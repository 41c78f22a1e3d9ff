import shutil
import subprocess

import numpy as np
import pytest

import risdfrc
from risdfrc.scripts import export
from samples import ROOT


def same_method(instance):
    beam = np.exp(-1j * np.angle(instance.target_direct))
    for _ in range(10):
        phi = np.exp(1j * np.angle(instance.target_direct @ beam / (instance.target_ris * (instance.bs_to_ris @ beam))))
        beam = np.exp(-1j * np.angle(instance.target_direct + (instance.target_ris * phi) @ instance.bs_to_ris))
    heard = (instance.user_direct + (instance.user_ris * phi) @ instance.bs_to_ris) @ beam
    turns = np.exp(1j * np.angle(heard.conj() @ instance.symbols))
    return risdfrc.Design(instance.amplitude * np.outer(beam, turns), phi)


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
@pytest.mark.filterwarnings("error::risdfrc.InputWarning")
@pytest.mark.parametrize("count", [1, 3])
def test_the_example_scores_as_the_same_method_does_in_python(tmp_path, count):
    export.main(["--suite", "small", "--instances", str(count), "--out", str(tmp_path / "suite.mat")])
    subprocess.run(["octave", "--no-gui", ROOT / "examples" / "designs_in_octave.m"], cwd=tmp_path, check=True)
    methods = {"octave": tmp_path / "designs.mat", "python": same_method}
    summaries = risdfrc.compare(methods, "small", instances=count, quiet=True, workers=1).summaries
    assert summaries["octave"].mean_db.value == pytest.approx(summaries["python"].mean_db.value, abs=1e-6)
    assert summaries["octave"].feasible_share == 1 and summaries["octave"].seconds > 0
    with pytest.raises(risdfrc.InputError, match="for other instances"):
        risdfrc.compare(methods, "small", instances=count, qos="zf")
