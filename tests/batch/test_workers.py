"""Workers, against too little memory, a stopped command and a cluster that empties."""

import signal
import subprocess
import sys
import threading
import time

import psutil
import pytest

import markovseries as ms
from markovseries._batch import workers
from markovseries.models import tasep


@pytest.mark.slow
def test_workers_share_the_memory_and_a_large_case_runs_alone():
    cases = [{"L": 10}, {"L": 400}, {"L": 5000}, {"L": 12}]
    table = ms.scan(
        tasep.model, cases, {"beta": 1, "alpha": 0.1}, order=4, memory=1.2, cores=2, progress=False
    )
    assert list(table["failure"].notna()) == [False, False, True, False] and "0.6 GB" in table["failure"][2]


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_command_leaves_no_workers_and_resumes(cli, write, tmp_path, stop):
    fasta = write("g", "".join(f">gene{n}\nATG{'AAACCC' * (200 + n)}TAA\n" for n in range(50)))
    out, partial = write("t.csv", "old"), tmp_path / "t.csv.partial"
    arguments = f"genes {fasta} --alpha 0.05 --order 3 --cores 2 --out"
    process = subprocess.Popen(
        [sys.executable, "-m", "markovseries", *arguments.split(), out], stderr=subprocess.PIPE, text=True
    )
    while process.poll() is None and not (partial.exists() and partial.read_text().count("\n") > 3):
        time.sleep(0.01)
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(stop)
    assert "Traceback" not in process.communicate(timeout=120)[1]
    assert process.returncode in (130, -signal.SIGKILL) and out.read_text() == "old"
    _, alive = psutil.wait_procs(children, timeout=3)
    assert children and all(child.status() == psutil.STATUS_ZOMBIE for child in alive)
    cli(arguments, out)
    cli(arguments, tmp_path / "whole.csv")
    assert out.read_bytes() == (tmp_path / "whole.csv").read_bytes()


@pytest.mark.slow
def test_a_batch_whose_workers_have_all_left_says_so(monkeypatch, capsys):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "PATIENCE", 0)
    monkeypatch.setattr(workers, "_POLL_SECONDS", 0.1)
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(processes=True, **options) as cluster,
        pytest.raises(ms.Error, match="no workers left"),
        workers.workers(2, None, None, cluster.scheduler_address, False) as pool,
    ):
        cluster.scale(0)
        while pool.nodes_left():
            threading.Event().wait(0.05)
        pool.wait([pool.submit(abs, -1)])
    assert "all Dask workers have left" in capsys.readouterr().err
