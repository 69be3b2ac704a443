"""A real HTCondor pool, and workers that misbehave on request."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from grbcoh.backends.engines import dagman_is_active
from support import PROGRAMS, ROOT
from support.runs import wait_for

POOL_TOOL = ROOT / "tools" / "condor_pool.py"

# Stands in for grbcoh-job. It hides the run folder, logs each start, and then does what is scripted for that start.
WORKER = """#!{python} -S
import json, os, re, sys, time
script, job = json.load(open("{folder}/script.json")), open(os.environ["_CONDOR_JOB_AD"]).read()
node = re.search('DAGNodeName = "(.*)"', job)[1]
start = dict(cluster=int(re.search(r"^ClusterId = (.*)", job, re.M)[1]), sandbox=os.getcwd())
start["has_checkpoint"] = os.path.isdir("checkpoints")
action = ""
# A script is for a node of any run, or for the searches of one burst of a campaign.
burst = re.search('^DAGManNodesLog = ".*/(GRB[^/]*)/', job, re.M) if node.startswith("search") else None
for name in [node, *(burst.groups() if burst else ())]:
    with open(f"{folder}/{{name}}.starts", "a+") as log:
        log.seek(0)
        action += "".join(script["actions"].get(name, [])[len(log.readlines()) :][:1])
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
if "old" in action:
    old = "import grbcoh_jobs; grbcoh_jobs.__version__ = '0.0.1'; from grbcoh_jobs.cli import main; exit(main())"
    job = "{python}", "-c", old, *sys.argv[1:]
os.execv("{unshare}", ["unshare", "-rm", "/bin/sh", "-c", hide, script["hidden"], *job])
"""

# Stands in for Pelican, by HTCondor's protocol for transfer plug-ins. A URL's path is a path of this machine, and each
# file in a `faults` folder above it spoils one transfer, of a URL that has what follows any @ in its name.
OSDF_PLUGIN = r"""#!{python} -S
import json, os, pathlib, re, sys
if "-classad" in sys.argv:
    print('MultipleFileSupport = true\nPluginVersion = "1"\nPluginType = "FileTransfer"\nSupportedMethods = "osdf"')
    sys.exit()
asked, answers = (sys.argv[sys.argv.index(flag) + 1] for flag in ("-infile", "-outfile"))
failed = False
with open(answers, "w") as out:
    for ad in re.findall(r"\[(.*?)\]", open(asked).read(), re.S):
        url, target = (re.search(key + r' = "(.*?)"', ad, re.I)[1] for key in ("Url", "LocalFileName"))
        source, fault = pathlib.Path(url.partition("://")[2]), ""
        marks = [mark for parent in source.parents for mark in parent.glob("faults/*")]
        for mark in sorted(mark for mark in marks if mark.name.partition("@")[2] in url):
            try:
                mark.unlink()
            except FileNotFoundError:
                continue
            fault = mark.name
            break
        answer = dict(TransferSuccess=True, TransferUrl=url, TransferFileName=source.name, TransferProtocol="osdf")
        if "refuse" in fault or not source.is_file():
            cause, failed = "no cache responded" if fault else "404: Not Found", True
            answer.update(TransferSuccess=False, TransferError=cause)
        else:
            content = source.read_bytes()[: 5000 if fault else None]
            answer["TransferTotalBytes"] = pathlib.Path(target).write_bytes(content)
        out.write("[" + "; ".join(key + " = " + json.dumps(value) for key, value in answer.items()) + "]\n")
sys.exit(failed)
"""

# Stands in for condor_vault_storer: it logs what it is asked for, and leaves credentials of no worth for the credd.
STORER = """#!{python} -S
import json, os, pathlib, sys
folder = pathlib.Path("{state}/credentials", os.environ["USER"])
folder.mkdir(mode=0o700, exist_ok=True)
for asked in sys.argv[1:]:
    print(asked, file=open("{state}/asked-of-storer", "a"))
    service, *options = asked.split("&")
    options = dict(each.split("=") for each in options)
    service += "_" + options.pop("handle") if "handle" in options else ""
    for ending in "top", "use":
        (folder / f"{{service}}.{{ending}}").write_text(json.dumps(options))
        (folder / f"{{service}}.{{ending}}").chmod(0o600)
"""


class Pool:
    def __init__(self, state):
        self.environment = {**os.environ, "GRBCOH_POOL_DIR": str(state)}
        self.state = Path(state)
        for name, script in ("osdf-plugin", OSDF_PLUGIN), ("storer", STORER):
            (self.state / name).write_text(script.format(python=sys.executable, state=state))
            (self.state / name).chmod(0o755)
        (self.state / "credentials").mkdir(mode=0o700)
        (self.state / "own-config").write_text(
            f"FILETRANSFER_PLUGINS = {state}/osdf-plugin\nDAEMON_LIST = $(DAEMON_LIST) CREDD\n"
            f"SEC_CREDENTIAL_STORER = {state}/storer\nSEC_CREDENTIAL_DIRECTORY_OAUTH = {state}/credentials\n"
            "VAULT_CREDMON_PROVIDER_NAMES = igwn\n"
            "CREDD_UPDATE_INTERVAL = 2\nCREDD_ARGS = -f\n"  # by default every pool's would take the same port
        )

    def start(self):
        """The credd's first word to the collector is lost if that is not up yet."""
        self.tool("start")
        wait_for(lambda: "CredD" in self.run("condor_status", "-any", "-af", "MyType"))
        self.run(self.state / "storer", "scitokens")  # as an access point's own issuer would, unasked

    def tool(self, *words, cwd=None, status=0):
        command = [sys.executable, POOL_TOOL, *map(str, words)]
        done = subprocess.run(command, cwd=cwd, env=self.environment, capture_output=True, text=True)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    def current_programs(self):
        """Their folder is the tool's one line of output; on a fresh machine the installer's messages follow it."""
        return self.tool("current").splitlines()[0]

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

    def wait(self, folder, runs=1):
        """DAGMan's exit status."""
        log = folder / "grbcoh.dag.dagman.out"
        wait_for(lambda: not dagman_is_active(folder), lambda: log.read_text()[-3000:], runs)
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


class Osdf:
    """Settings for a site at which the user has a folder in OSDF."""

    def __init__(self, mount, *faults):
        self.folder, self.faults = mount / "me", mount / "faults"
        self.folder.mkdir(parents=True)
        self.faults.mkdir()
        self.spoil(*faults)
        values = {"osdf_mount": mount, "osdf_url": f"osdf://{mount}", "staging_folder": self.folder}
        self.flags = [f"--set=site.{key}={value}" for key, value in (values | {"transfer_pause_s": 0}).items()]

    def spoil(self, *faults):
        for number, fault in enumerate(faults):
            (self.faults / f"{number:02d}-{fault}").touch()
