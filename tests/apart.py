"""Cases that need a process of their own: one script runs them all, and each is reported as a test."""

import fcntl
import json
import os
import signal
import subprocess
import sys
import time
import traceback
from pathlib import Path

_OFFLINE = {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "MASTER_ADDR": "127.0.0.1"}


def outcomes(script, tmp_path_factory, *arguments):
    """Runs ``python script FOLDER`` once, however many of pytest's workers ask. Returns a case's failure, or None."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "-".join([script.stem, *arguments])
    folder.mkdir(exist_ok=True)
    log, found = folder / "log", folder / "outcomes"
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not log.exists():
            found.touch()
            loopback = "lo0" if sys.platform == "darwin" else "lo"
            environment = {**os.environ, **_OFFLINE, "GLOO_SOCKET_IFNAME": loopback}
            environment["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
            with open(log, "w") as output:
                command = [sys.executable, "-X", "faulthandler", script, folder, *arguments]
                options = {"env": environment, "cwd": folder, "start_new_session": True}
                process = subprocess.Popen(command, stdout=output, stderr=output, **options)
                try:
                    process.wait(900)
                finally:
                    if process.poll() is None:
                        os.killpg(process.pid, signal.SIGKILL)
    failures = dict(map(json.loads, found.read_text().splitlines()))
    return lambda name: failures.get(name, f"it never ended:\n{log.read_text()[-4000:]}")


def report(name, case):
    """In the script: run a case, and add its outcome to the folder."""
    try:
        start = time.process_time()
        case()
        print(f"{time.process_time() - start:5.1f} s  {name}", flush=True)
        failure = None
    except Exception:
        failure = traceback.format_exc()
    with open(Path(sys.argv[1], "outcomes"), "a") as file:
        file.write(json.dumps([name, failure]) + "\n")
