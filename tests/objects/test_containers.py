"""The examples of docs/containers.md, as far as they can be tried with no container engine."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import tomllib
from base64 import encodebytes
from contextlib import suppress
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from tests.support.desk import MONTHLY
from tests.support.s3 import ACCESS_KEY, SECRET_KEY

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "containers.md").read_text(encoding="utf-8")
CONTAINERFILE = (ROOT / "Containerfile").read_text(encoding="utf-8")
IMAGE_VARIABLES = dict(re.findall(r"(?m)^ENV (\w+)=(.*)$", CONTAINERFILE))
CRONJOB, WORKFLOW = re.findall(r"(?s)```yaml\n(.*?)```", PAGE)
UID = 54321


def container():
    lines = re.search(r"(?s)```ini\n(.*?)```", PAGE)[1].splitlines()
    arguments = shlex.split(re.search(r"ccee-harvester (run .*)", PAGE)[1])
    return arguments, IMAGE_VARIABLES | dict(line.split("=") for line in lines)


def cronjob():
    pod = YAML(typ="safe").load(CRONJOB)["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    (harvester,) = pod["containers"]
    variables = {entry["name"]: entry["value"] for entry in harvester["env"]}
    from_secret = dict(re.findall(r"--from-literal=(\w+)=(\S+)", PAGE))
    return harvester["args"], IMAGE_VARIABLES | from_secret | variables


def workflow():
    step = YAML(typ="safe").load(WORKFLOW)["jobs"]["feed"]["steps"][-1]
    return shlex.split(step["run"])[1:], step["env"]


@pytest.fixture
def root():
    """A folder in the place of the container's `/`. Other users may not enter pytest's folders."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        yield Path(folder)


@pytest.fixture
def as_stranger():
    """A function that runs the harvester under a user id that the system does not know."""
    import pwd

    if os.geteuid() != 0 or UID in {user.pw_uid for user in pwd.getpwall()}:
        pytest.skip(f"needs root, to run as the unknown user {UID}")
    packages = [path for path in sys.path if path.endswith("site-packages")]
    search_path = os.pathsep.join([os.environ["PYTHONPATH"], str(ROOT), *packages])

    def run(python, arguments, variables, folder):
        return subprocess.run(
            [python, *arguments],
            env={"PATH": os.defpath, "PYTHONPATH": search_path, **variables},
            cwd=folder,
            capture_output=True,
            text=True,
            user=UID,
            group=UID,
            extra_groups=[],
        )

    # This Python may be installed in root's own folder, which that user may not enter.
    for python in filter(None, (sys.executable, shutil.which("python3", path=os.defpath))):
        with suppress(PermissionError):
            probe = "import harvester, pyarrow, sitecustomize; sitecustomize.OffLoopback"
            if run(python, ["-c", probe], {}, "/").returncode == 0:
                return lambda arguments, *rest, python=python: run(
                    python, ["-m", "harvester", *arguments], *rest
                )
    pytest.skip("no Python with the harvester's packages can be run by another user")


def mount(root, desk):
    """Make the folders that the examples mount, and return the secrets by their variables."""
    given = desk.sandbox.settings()
    certificate = Path(given["CCEE_CERTIFICATE"]).read_bytes()
    files = {
        "feed/feed.yaml": json.dumps(desk.job(MONTHLY, contracts=[1], periods="2021")).encode(),
        "secrets/username": f"{given['CCEE_USERNAME']}\n".encode(),
        "secrets/password": f"{given['CCEE_PASSWORD']}\n".encode(),
        "secrets/certificate-password": f"{given['CCEE_CERTIFICATE_PASSWORD']}\n".encode(),
        "secrets/certificate.pfx": certificate,
        "sandbox/root.pem": Path(given["CCEE_CA_BUNDLE"]).read_bytes(),
    }
    for name, content in files.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).parent.chmod(0o755)
        (root / name).write_bytes(content)
        (root / name).chmod(0o644)
    return given | {
        "CCEE_CERTIFICATE_BASE64": encodebytes(certificate).decode(),
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
    }


def with_lake(arguments, uri):
    """Put the test's lake in the place of the page's."""
    assert arguments[-2:] == ["--output", "s3://bucket/ccee"]
    return [*arguments[:-1], uri]


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize("example", [container, cronjob, workflow])
def test_an_example_runs_as_an_unknown_user_with_no_home(desk, moto_s3, root, as_stranger, example):
    arguments, written = example()
    secrets = mount(root, desk)
    variables = {
        name: f"{root}{value}" if value.startswith("/") else secrets[name]
        for name, value in written.items()
    }
    variables |= {
        "CCEE_URL": secrets["CCEE_URL"],
        "CCEE_CA_BUNDLE": str(root / "sandbox" / "root.pem"),
        "AWS_ENDPOINT_URL": moto_s3.endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "TMPDIR": str(root / "tmp"),
    }

    for command in ("check", "run"):
        shutil.rmtree(root / "tmp", ignore_errors=True)
        (root / "tmp").mkdir()
        (root / "tmp").chmod(0o1777)
        typed = with_lake([command, *arguments[1:]], moto_s3.uri)
        done = as_stranger(typed, variables, root / "feed")
        assert done.returncode == 0, done.stdout + done.stderr

    assert f"{MONTHLY}/ano=2021/part-0.parquet" in moto_s3.objects()


def test_the_cronjob_agrees_with_the_schema_of_kubernetes():
    validator = pytest.importorskip("kubernetes_validate.utils")

    assert validator.validate(YAML(typ="safe").load(CRONJOB), validator.latest_version(), True)


@pytest.mark.slow
def test_the_workflow_agrees_with_the_schema_of_github_actions(tmp_path):
    pytest.importorskip("check_jsonschema")
    (tmp_path / "feed.yml").write_text(WORKFLOW, encoding="utf-8")
    command = ["-m", "check_jsonschema", "--builtin-schema", "vendor.github-workflows", "feed.yml"]

    done = subprocess.run([sys.executable, *command], cwd=tmp_path, capture_output=True, text=True)

    assert done.returncode == 0, done.stdout


def test_the_image_gets_all_that_the_package_is_built_from_and_nothing_else():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    needed = {"pyproject.toml", project["project"]["readme"], *project["project"]["license-files"]}

    lines = re.findall(r"(?m)^COPY (.*) \S+$", CONTAINERFILE)

    assert set(" ".join(lines).split()) == {
        *needed,
        *wheel["packages"],
        *wheel.get("force-include", ()),
    }
