import os
import shutil
import subprocess
import sys

from tests.support import (
    EXAMPLE,
    Project,
    start,
)


def test_the_wheel_runs_the_example_in_an_empty_folder(tmp_path):
    checkout, installed = EXAMPLE.parents[2], tmp_path / "installed"
    build = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "--outdir",
        tmp_path,
        checkout,
    ]
    subprocess.run(build, check=True, capture_output=True)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), installed, "zip")
    (empty := tmp_path / "empty").mkdir()
    process = start("run", cwd=empty, env=os.environ | {"PYTHONPATH": str(installed)})
    output = process.communicate()[0]
    assert process.returncode == 0 and "Copula: joe, survival" in output, output
    example = Project(empty / "example")
    assert example.value("SELECT count(DISTINCT policy_id) FROM valuation") == 10_016
    assert example.value("SELECT count(DISTINCT model) FROM valuation") == 10
    assert example.value("SELECT bool_and(passed) FROM checks")
    assert (
        example.archive.report_of(example.archive.current()).read_text("utf-8").count("<img") == 4
    )
