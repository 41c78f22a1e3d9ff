import risdfrc
from samples import ROOT, python


def test_the_example_goes_from_a_site_file_to_a_report(tmp_path):
    done = python(ROOT / "examples" / "site_report.py", cwd=tmp_path)
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    folder = tmp_path / "results" / "courtyard"
    assert {"report.html", "site.png"} <= {path.name for path in folder.iterdir()}
    summaries = risdfrc.load_comparison(folder).summaries
    assert summaries["direct"].mean_db.value > summaries["no-ris"].mean_db.value + 10
