"""A real HTCondor pool, and workers that misbehave on request."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from grbcoh.backends.engines import dagman_is_active

POOL_TOOL = Path(__file__).parents[1] / "tools" / "condor_pool.py"
PROGRAMS = Path(sys.executable).parent
PATIENCE_S = 600

# Stands in for grbcoh-job. It hides the run folder, logs each start, and then does what is scripted for that start.
WORKER = """#!{python} -S
import json, os, re, sys, time
script, job = json.load(open("{folder}/script.json")), open(os.environ["_CONDOR_JOB_AD"]).read()
node = re.search('DAGNodeName = "(.*)"', job)[1]
start = dict(cluster=int(re.search(r"^ClusterId = (.*)", job, re.M)[1]), sandbox=os.getcwd())
start["has_checkpoint"] = os.path.isdir("checkpoints")
with open(f"{folder}/{{node}}.starts", "a+") as log:
    log.seek(0)
    action = "".join(script["actions"].get(node, [])[len(log.readlines()) :][:1])
    log.write(json.dumps(start) + "\\n")
if "hog" in action:
    held = b"x" * 900_000_000
    time.sleep(8)
if "stall" in action:
    time.sleep(600)
if "fail" in action:
    sys.exit("scripted failure")
hide = 'PATH=/usr/bin:/bin mount -t tmpfs none "$0" && test ! -e "$0/analysis.json" && exec "$@"'
job = "{programs}/grbcoh-job", *sys.argv[1:]
os.execv("{unshare}", ["unshare", "-rm", "/bin/sh", "-c", hide, script["hidden"], *job])
"""


def wait_for(condition, explain=lambda: ""):
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline, explain()
        time.sleep(0.3)
    return found


class Pool:
    def __init__(self, state):
        self.environment = {**os.environ, "GRBCOH_POOL_DIR": str(state)}

    def tool(self, *words, cwd=None, status=0):
        command = [sys.executable, POOL_TOOL, *map(str, words)]
        done = subprocess.run(command, cwd=cwd, env=self.environment, capture_output=True, text=True)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    def run(self, *words, **options):
        return self.tool("run", *words, **options)

    def grbcoh(self, *words, **options):
        return self.run(PROGRAMS / "grbcoh", *words, **options)

    def submit(self, folder):
        self.run("condor_submit_dag", "grbcoh.dag", cwd=folder)

    def memory_requests_mb(self, folder, node):
        """Of each of a node's jobs, when it left the queue."""
        chosen = f'Iwd == "{folder}" && DAGNodeName == "{node}"'
        return [
            int(mb)
            for mb in self.run("condor_history", "-forwards", "-constraint", chosen, "-af", "RequestMemory").split()
        ]

    def wait(self, folder):
        """DAGMan's exit status."""
        log = folder / "grbcoh.dag.dagman.out"
        wait_for(lambda: not dagman_is_active(folder), lambda: log.read_text()[-3000:])
        return int(log.read_text().rpartition("EXITING WITH STATUS")[2].split()[0])


class Workers:
    """Settings for a site with file transfer, whose jobs cannot see the run folder."""

    def __init__(self, folder, hidden, **actions):
        self._folder, executable = folder, folder / "bin" / "grbcoh-job"
        executable.parent.mkdir(parents=True)
        executable.write_text(
            WORKER.format(python=sys.executable, folder=folder, programs=PROGRAMS, unshare=shutil.which("unshare"))
        )
        executable.chmod(0o755)
        (folder / "script.json").write_text(json.dumps({"hidden": str(hidden), "actions": actions}))
        self.flags = ["--set", "site.transfer_files=true", "--set", f"site.software_prefix={folder}"]

    def starts(self, node):
        log = self._folder / f"{node}.starts"
        return [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []
