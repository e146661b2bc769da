"""The manifest against the Dask operator's and Kubernetes' own schemas. Nothing is run."""

from importlib.util import find_spec
from pathlib import Path

import pytest
import yaml

from mmvdist.cli.main import build_parser


@pytest.fixture
def manifest(examples):
    return list(yaml.safe_load_all((examples / "kubernetes/job.yaml").read_text()))


def pods(job):
    cluster = job["spec"]["cluster"]["spec"]
    return [part["spec"] for part in (job["spec"]["job"], cluster["worker"], cluster["scheduler"])]


def test_the_job_fits_the_operator(manifest):
    jsonschema = pytest.importorskip("jsonschema")
    if not (operator := find_spec("dask_kubernetes")):
        pytest.skip("dask-kubernetes is not installed")
    (file,) = Path(operator.origin).parent.glob("**/crds/daskjob.yaml")
    schema = yaml.safe_load(file.read_text())["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
    jsonschema.validate(manifest[0], schema)
    manifest[0]["spec"]["cluster"]["spec"]["worker"]["replicas"] = "many"
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(manifest[0], schema)


def test_the_pods_and_the_policy_fit_kubernetes(manifest):
    kubernetes = pytest.importorskip("kubernetes_validate")
    head = {"apiVersion": "v1", "metadata": {"name": "mmvdist"}}
    service = manifest[0]["spec"]["cluster"]["spec"]["scheduler"]["service"]
    objects = [head | {"kind": "Pod", "spec": pod} for pod in pods(manifest[0])]
    for each in [*objects, head | {"kind": "Service", "spec": service}, manifest[1]]:
        kubernetes.validate(each, kubernetes.utils.latest_version(), strict=True)
    objects[0]["spec"]["container"] = []
    with pytest.raises(kubernetes.ValidationError):
        kubernetes.validate(objects[0], kubernetes.utils.latest_version(), strict=True)


def test_the_commands_take_their_flags(manifest):
    from distributed.cli import dask_scheduler, dask_worker

    driver, worker, scheduler = (pod["containers"][0]["args"] for pod in pods(manifest[0]))
    assert build_parser().parse_args(driver[1:]).resume
    assert dask_worker.main.make_context("worker", worker[2:]).params["nthreads"] == 1
    assert not dask_scheduler.main.make_context("scheduler", scheduler[2:]).params["dashboard"]
