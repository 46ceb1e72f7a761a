import subprocess
import sys
import zipfile
from pathlib import Path

from tests.support.processes import strict_json

ROOT = Path(__file__).parents[2]


def test_the_wheel_works_away_from_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    (wheel,) = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(site := tmp_path / "site")
    tops = {path.name for path in site.iterdir() if path.suffix != ".dist-info"}
    assert tops == {"ofc", "ofcd", "ofcproto"}

    def run(*arguments):
        return subprocess.check_output([sys.executable, *arguments], cwd=site, text=True)

    where = run("-c", "from ofc.lab.scenarios import locate; print(locate('three-sources'))")
    assert Path(where.strip()).is_relative_to(site.resolve())
    assert len(strict_json(run("-m", "ofc", "solve", "three-sources", "--json"))["phases"]) == 5
