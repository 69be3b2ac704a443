"""The graph as a Pegasus workflow, with its site, transformation and replica catalogues."""

from __future__ import annotations

import re
import shlex
from functools import cache
from pathlib import Path

from Pegasus import api

from grbcoh.backends import submit_commands
from grbcoh.backends.layout import PEGASUS_FOLDER
from grbcoh.graph import Graph, Node
from grbcoh.sites import resources
from grbcoh.sites.site import Site
from grbcoh_jobs.store import paths
from grbcoh_jobs.store.analysis import Analysis

POOL, SUBMIT_HOST = "condorpool", "local"


def plan_command(folder: Path, downloads: bool = False) -> str:
    """Pegasus writes the DAG, so only HTCondor's own setting can ask DAGMan to pass on what downloads need."""
    passed = f"_CONDOR_DAGMAN_MANAGER_JOB_APPEND_GETENV='{','.join(submit_commands.NETWORK_VARIABLES)}' " * downloads
    words = f"--conf pegasus.properties --sites {POOL},{SUBMIT_HOST} --output-sites {SUBMIT_HOST} --dir submit --submit"
    return f"cd {shlex.quote(str(folder / PEGASUS_FOLDER))} && {passed}pegasus-plan {words} workflow.yml"


def _plain(url: str) -> str:
    """Pegasus 5.1 leaves ``osdf://`` to HTCondor, but knows no scheme with a token's prefix."""
    return re.sub(r"^[\w.]+\+", "", url)


def _directory(kind: object, path: Path) -> api.Directory:
    return api.Directory(kind, str(path)).add_file_servers(api.FileServer(path.as_uri(), api.Operation.ALL))


def _add_commands(owner: api.Site | api.Job, commands: dict[str, str]) -> None:
    for key, value in commands.items():
        owner.add_profiles(api.Namespace.CONDOR, key=key, value=value)


def _sites(site: Site, folder: Path) -> api.SiteCatalog:
    """Outputs are staged to the run folder, so `grbcoh status` and `grbcoh open-box` work as for DAGMan."""
    scratch = _directory(api.Directory.SHARED_SCRATCH, folder / PEGASUS_FOLDER / "scratch")
    local = api.Site(SUBMIT_HOST).add_directories(scratch, _directory(api.Directory.LOCAL_STORAGE, folder))
    pool = api.Site(POOL)
    pool.add_pegasus_profile(style="condor", data_configuration="condorio")
    commands = submit_commands.with_own_lines(submit_commands.accounting(site), site)
    if site.container_image:  # Pegasus starts the container itself, in the vanilla universe
        commands["requirements"] = " && ".join(filter(None, [commands.get("requirements"), "HasSingularity"]))
    _add_commands(local, submit_commands.accounting(site))
    _add_commands(pool, commands)
    return api.SiteCatalog().add_sites(local, pool)


def _transformations(site: Site) -> api.TransformationCatalog:
    catalogue, container = api.TransformationCatalog(), None
    if image := site.container_image:
        # What workers can reach by themselves is not copied through the submit host.
        container = api.Container(
            "grbcoh",
            api.Container.SINGULARITY,
            _plain(image) if "://" in image else f"file://{image}",
            image_site=POOL if site.image_is_on_cvmfs else SUBMIT_HOST,
            bypass_staging=site.image_is_on_cvmfs or site.image_is_fetched,
        )
        catalogue.add_containers(container)
    on_workers = api.Transformation(
        "grbcoh-job", site=POOL, pfn=submit_commands.worker_executable(site), container=container
    )
    on_host = api.Transformation("grbcoh-fetch", site=SUBMIT_HOST, pfn=submit_commands.installed_job_executable())
    return catalogue.add_transformations(on_workers, on_host)


def _urls(analysis: Analysis) -> dict[str, str]:
    return {file.path: _plain(file.source) for file in analysis.strain_files if file.is_remote}


def _replicas(graph: Graph, analysis: Analysis, folder: Path) -> api.ReplicaCatalog:
    catalogue, urls = api.ReplicaCatalog(), _urls(analysis)
    for name in sorted({paths.ANALYSIS, *(name for node in graph.nodes for name in node.inputs)} - set(graph.outputs)):
        catalogue.add_replica("osdf" if name in urls else SUBMIT_HOST, name, urls.get(name, (folder / name).as_uri()))
    return catalogue


def _add_profiles(job: api.Job, node: Node, analysis: Analysis, site: Site, urls: list[str]) -> None:
    memory_mb = resources.memory_mb(node.kind, analysis, site)
    disk_mb = resources.disk_mb(node.kind, analysis, site, is_carried=True)
    commands = {"request_disk": f"{disk_mb}MB", "priority": str(site.priority + node.priority)}
    # Left to itself, the planner may put a job that has a container on the submit host.
    job.add_selector_profile(execution_site=SUBMIT_HOST if node.on_submit_host else POOL)
    if node.on_submit_host:
        commands["getenv"] = submit_commands.DOWNLOADS_ENVIRONMENT
    else:
        commands |= submit_commands.memory_and_holds(str(memory_mb), site)
        commands |= submit_commands.tokens(site) if submit_commands.needs_token(site, urls) else {}
    _add_commands(job, commands)
    job.add_profiles(api.Namespace.DAGMAN, key="CATEGORY", value=node.kind)


def write_workflow(graph: Graph, analysis: Analysis, site: Site, folder: Path, staging: Path) -> None:
    workflow, file = api.Workflow(f"grbcoh-{analysis.run_id}", infer_dependencies=False), cache(api.File)
    jobs, urls, site = dict[str, api.Job](), _urls(analysis), submit_commands.with_issuer(site)
    for node in graph.nodes:
        transformation = "grbcoh-fetch" if node.on_submit_host else "grbcoh-job"
        job = jobs[node.name] = api.Job(transformation, _id=node.name).add_args(*node.arguments)
        for name in dict.fromkeys([paths.ANALYSIS, *node.inputs, *node.optional]):
            # Else a stage-in job would fetch the strain, on the submit host and without a token.
            job.add_inputs(file(name), bypass_staging=name in urls)
        job.add_outputs(*map(file, node.outputs), stage_out=True, register_replica=False)
        _add_profiles(job, node, analysis, site, [urls[name] for name in node.inputs if name in urls])
        workflow.add_jobs(job)
        if parents := graph.parents[node.name]:
            workflow.add_dependency(job, parents=[jobs[name] for name in parents])

    properties, target = api.Properties(), staging / PEGASUS_FOLDER
    throttles = {"dagman.maxidle": site.max_idle} | ({"dagman.maxjobs": site.max_jobs} if site.max_jobs else {})
    throttles |= {f"dagman.{kind}.maxjobs": count for kind, count in site.max_jobs_by_kind.items()}
    if site.image_is_on_cvmfs:
        properties["pegasus.transfer.links"] = "true"  # else each job copies the image
    for key, value in {"dagman.retry": site.retries, **throttles}.items():
        properties[key] = str(value)
    target.mkdir(exist_ok=True)
    written = {
        "pegasus.properties": properties,
        "sites.yml": _sites(site, folder),
        "transformations.yml": _transformations(site),
        "replicas.yml": _replicas(graph, analysis, folder),
        "workflow.yml": workflow,
    }
    for name, content in written.items():
        content.write(str(target / name))
