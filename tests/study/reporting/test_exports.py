import shutil
import subprocess

import pytest

from risdfrc.study.reporting.exports import latex_table, latex_text


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("PPO (γ=0.9)", r"PPO ($\gamma$=0.9)"),
        ("Γ ≥ 5 µs", r"$\Gamma$ $\geq$ 5 $\mu$s"),
        ("Mu\u0308ller é", r"M\"{u}ller \'{e}"),
        ("σ² x₁", r"$\sigma$\textsuperscript{2} x\textsubscript{1}"),
        ("中\x00\tﬁ", "{[}U+4E2D{]}{[}U+0000{]} fi"),
        ("a_b 5%", r"a\_b 5\%"),
    ],
)
def test_text_reaches_latex_as_ascii(text, latex):
    assert latex_text(text) == latex


def test_a_negative_number_gets_a_minus_sign_and_other_hyphens_stay():
    table = latex_table("", [["method", "vs STALE-1"], ["-1 run", "-0.25 ± 0.10", "99% (94-100)", "-"]], [])
    assert "vs STALE-1" in table
    assert r"-1 run & $-$0.25 $\pm$ 0.10 & 99\% (94-100) & - \\" in table


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_pdflatex_takes_every_character(tmp_path):
    codes = [*range(0x500), *range(0x1E00, 0x2300), 0x4E2D, 0xD55C, 0xFB01, 0x1D6FE, 0x1F600]
    text = "".join(map(chr, codes))
    cells = [[text[start : start + 20]] for start in range(0, len(text), 20)]
    table = latex_table("γ", cells, ["中\nnote"])
    document = rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}"
    (tmp_path / "all.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-draftmode", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL, check=False)
    assert done.returncode == 0, done.stdout[-1000:]
