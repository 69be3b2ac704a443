"""The graph as a Pegasus workflow, with its site, transformation and replica catalogues."""

from __future__ import annotations

import shlex
from functools import cache
from pathlib import Path

from Pegasus import api

from grbcoh import resources
from grbcoh.backends import submit_commands
from grbcoh.backends.layout import PEGASUS_FOLDER
from grbcoh.graph import Graph, Node
from grbcoh.sites import Site
from grbcoh_jobs import paths
from grbcoh_jobs.analysis import Analysis

POOL, SUBMIT_HOST = "condorpool", "local"


def plan_command(folder: Path) -> str:
    words = f"--conf pegasus.properties --sites {POOL},{SUBMIT_HOST} --output-sites {SUBMIT_HOST} --dir submit --submit"
    return f"cd {shlex.quote(str(folder / PEGASUS_FOLDER))} && pegasus-plan {words} workflow.yml"


def _directory(kind: object, path: Path) -> api.Directory:
    return api.Directory(kind, str(path)).add_file_servers(api.FileServer(path.as_uri(), api.Operation.ALL))


def _sites(site: Site, folder: Path) -> api.SiteCatalog:
    """Outputs are staged to the run folder, so `grbcoh status` and `grbcoh open-box` work as for DAGMan."""
    scratch = _directory(api.Directory.SHARED_SCRATCH, folder / PEGASUS_FOLDER / "scratch")
    local, pool = (
        api.Site(SUBMIT_HOST).add_directories(scratch, _directory(api.Directory.LOCAL_STORAGE, folder)),
        api.Site(POOL),
    )
    pool.add_pegasus_profile(style="condor", data_configuration="condorio")
    for each in local, pool:
        commands = submit_commands.accounting(site) | (submit_commands.own_lines(site) if each is pool else {})
        for key, value in commands.items():
            each.add_profiles(api.Namespace.CONDOR, key=key, value=value)
    return api.SiteCatalog().add_sites(local, pool)


def _transformations(site: Site) -> api.TransformationCatalog:
    catalogue, container = api.TransformationCatalog(), None
    if image := site.container_image:
        url = image if "://" in image else Path(image).absolute().as_uri()
        container = api.Container("grbcoh", api.Container.SINGULARITY, url, image_site=SUBMIT_HOST)
        catalogue.add_containers(container)
    on_workers = api.Transformation(
        "grbcoh-job", site=POOL, pfn=submit_commands.worker_executable(site), container=container
    )
    on_host = api.Transformation("grbcoh-fetch", site=SUBMIT_HOST, pfn=submit_commands.installed_job_executable())
    return catalogue.add_transformations(on_workers, on_host)


def _replicas(graph: Graph, analysis: Analysis, folder: Path) -> api.ReplicaCatalog:
    made, catalogue = {name for node in graph.nodes for name in node.outputs}, api.ReplicaCatalog()
    urls = {file.path: file.source for file in analysis.strain_files if file.is_remote}
    for name in sorted({paths.ANALYSIS, *(name for node in graph.nodes for name in node.inputs)} - made):
        catalogue.add_replica("osdf" if name in urls else SUBMIT_HOST, name, urls.get(name, (folder / name).as_uri()))
    return catalogue


def _add_profiles(job: api.Job, node: Node, analysis: Analysis, site: Site) -> None:
    memory_mb, disk_mb = (
        resources.memory_mb(node.kind, analysis, site),
        resources.disk_mb(node.kind, analysis, site.model_copy(update={"transfer_files": True})),
    )
    commands = {"request_disk": f"{disk_mb}MB", "priority": str(site.priority + node.priority)}
    if node.on_submit_host:
        job.add_selector_profile(execution_site=SUBMIT_HOST)
    else:
        commands |= submit_commands.growing_memory(str(memory_mb), site)
    if node.kind == "condition" and any(file.is_remote for file in analysis.strain_files):
        commands |= submit_commands.tokens(site)
    for key, value in commands.items():
        job.add_profiles(api.Namespace.CONDOR, key=key, value=value)
    job.add_profiles(api.Namespace.DAGMAN, key="CATEGORY", value=node.kind)


def write_workflow(graph: Graph, analysis: Analysis, site: Site, folder: Path, staging: Path) -> None:
    workflow, file = api.Workflow(f"grbcoh-{analysis.run_id}", infer_dependencies=False), cache(api.File)
    jobs: dict[str, api.Job] = {}
    for node in graph.nodes:
        job = jobs[node.name] = api.Job(
            "grbcoh-fetch" if node.on_submit_host else "grbcoh-job", _id=node.name
        ).add_args(*node.arguments)
        job.add_inputs(*map(file, dict.fromkeys([paths.ANALYSIS, *node.inputs])))
        job.add_outputs(*map(file, node.outputs), stage_out=True, register_replica=False)
        _add_profiles(job, node, analysis, site)
        workflow.add_jobs(job)
        if parents := graph.parents[node.name]:
            workflow.add_dependency(job, parents=[jobs[name] for name in parents])

    properties, target = api.Properties(), staging / PEGASUS_FOLDER
    throttles = {"dagman.maxidle": site.max_idle} | ({"dagman.maxjobs": site.max_jobs} if site.max_jobs else {})
    throttles |= {f"dagman.{kind}.maxjobs": count for kind, count in site.max_jobs_by_kind.items()}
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
