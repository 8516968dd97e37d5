import csv
import os
import shutil
import socket
import subprocess
import sys
import time

import pytest
import yaml

from zonoreach.cli import main

pytestmark = pytest.mark.slow

SENSORS = "sensor.matrix=[[1,0,1,0,1]],[[1,2]],[[0,1,0,1,1]]"  # the second fits no plant
FRAGILE = """
import os, signal

def make(fault):
    if fault == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    raise SystemExit("gone")
"""


def test_joblib_equals_a_sequence_and_a_failed_job_costs_no_other(
    train, read, dashboard, joblib, tmp_path, capfd
):
    sequence, parallel = tmp_path / "sequence", tmp_path / "parallel"
    for folder, options in ((sequence, []), (parallel, [*joblib, "logger=wandb"])):
        assert train(folder, "-m", SENSORS, *options) == 1
        out, err = capfd.readouterr()
        (line,) = err.splitlines()
        assert line.startswith("zonoreach: job #1 (")
        assert out.endswith(f"zonoreach report {folder}\n")
    assert out.count("wandb sync") == 3  # the failed job has a run too

    first, last = (read(sequence / job / "metrics.json") for job in "02")
    assert [read(parallel / job / "metrics.json") for job in "02"] == [first, last]
    assert first["methods"] != last["methods"]

    boards = [dashboard(parallel / job) for job in "02"]
    assert len({board.run.run_id for board in boards}) == 2
    for board, row in zip(boards, ([1, 0, 1, 0, 1], [0, 1, 0, 1, 1]), strict=True):
        assert (board.run.run_group, board.exits) == ("parallel", [0])
        assert board.config["sensor"]["matrix"] == [row]
        assert f"sensor.matrix=[{row}]".replace(" ", "") in board.run.display_name

    assert main(["report", str(parallel)]) == 0
    with (parallel / "summary.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["method"] in ("transformer", "")]
    assert [row["status"] for row in rows] == ["finished", "finished", "failed"]
    (row,) = (row for row in rows if row["sensor.matrix"] == "[[1,0,1,0,1]]")
    widths = first["methods"]["transformer"]["width"]
    assert float(row["width_mean"]) == pytest.approx(sum(widths) / len(widths))


def test_a_sweep_outlives_jobs_that_die(train, read, tmp_path, monkeypatch, capfd):
    (tmp_path / "fragile.py").write_text(FRAGILE)
    monkeypatch.chdir(tmp_path)
    plant = ["plant=custom", "plant._target_=fragile.make", "plant.initial_set.center=[0]"]
    assert train("runs", "-m", *plant, "+plant.fault=kill,exit") == 1
    killed, exited = capfd.readouterr().err.splitlines()
    assert "signal 9" in killed
    assert exited.endswith("SystemExit: gone")
    assert [read(tmp_path / "runs" / job / "run.json")["status"] for job in "01"] == ["failed"] * 2


def test_a_search_goes_on_after_a_failure_and_minimises_the_validation_width(
    train, read, tmp_path, capfd
):
    search = ["hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=1", "model.heads=choice(2,3)"]
    search.append(f"hydra.sweeper.storage='sqlite:///{tmp_path}/study.db'")
    assert train(tmp_path, "-m", *search, experiment="[smoke,search]") == 1
    assert "must be a multiple of model.heads (3)" in read(tmp_path / "0" / "run.json")["error"]
    best = yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())
    assert best["best_value"] == read(tmp_path / "1" / "metrics.json")["validation"]["width"]
    config = yaml.safe_load((tmp_path / "1" / "config.yaml").read_text())
    assert best["best_params"]["trainer.learning_rate"] == config["trainer"]["learning_rate"]


def test_slurm_without_its_commands_is_refused(train, tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert train(tmp_path, "-m", "hydra/launcher=slurm") == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert "srun is not on the PATH" in line


def slurm(*words):
    return subprocess.run(words, capture_output=True, text=True, timeout=20, check=True).stdout


def cluster_answers():
    # Without a configuration, Slurm's commands would look for a controller through DNS.
    configuration = os.environ.get("SLURM_CONF", "/etc/slurm/slurm.conf")
    configured = any(map(os.path.exists, (configuration, "/run/slurm/conf/slurm.conf")))
    try:
        return configured and shutil.which("sbatch") and "UP" in slurm("scontrol", "ping")
    except (OSError, subprocess.SubprocessError):
        return False


UNEVEN = ["trainer.epoch_samples=35", "trainer.batch_size=5"]
DDP = ["trainer=ddp", "trainer.accelerator=cpu"]


@pytest.fixture(scope="module")
def one_result(train, read, tmp_path_factory):
    """Checks that a folder holds one run, of two processes that learnt as one does."""
    single = tmp_path_factory.mktemp("single")
    assert train(single, *UNEVEN) == 0
    expected = read(single / "metrics.json")["history"]

    def check(folder):
        (path,) = folder.rglob("metrics.json")
        assert [place for place in path.parent.parent.iterdir() if place.is_dir()] == [path.parent]
        assert read(path.parent / "run.json")["status"] == "finished"
        assert read(path)["device"]["processes"] == 2
        for loss in ("train_loss", "validation_loss"):
            assert read(path)["history"][loss] == pytest.approx(expected[loss], rel=1e-4)

    return check


def test_two_torchrun_nodes_leave_one_result(command, one_result, tmp_path):
    """Each node's default folder has another time in its name."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    *arguments, _ = command(tmp_path, *UNEVEN, *DDP, "trainer.devices=1", "trainer.num_nodes=2")
    nodes = [
        subprocess.Popen(
            [*torchrun, f"--node-rank={rank}", "-m", "zonoreach", *arguments],
            cwd=tmp_path,
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        first, second = (node.communicate(timeout=600)[0] for node in nodes)
    finally:
        for node in nodes:
            node.terminate()
    assert [node.returncode for node in nodes] == [0, 0]
    assert ("Report:" in first, second) == (True, "")
    one_result(tmp_path)


def test_a_launcher_that_disagrees_with_the_settings_is_refused(
    train, tmp_path, monkeypatch, capsys
):
    for name, value in {"TORCHELASTIC_RUN_ID": "x", "RANK": "0", "WORLD_SIZE": "3"}.items():
        monkeypatch.setenv(name, value)
    assert train(tmp_path, *DDP) == 2
    assert "torchrun has started 3 processes" in capsys.readouterr().err


def test_two_srun_tasks_leave_one_result_and_find_it_again(command, one_result, tmp_path):
    if not cluster_answers():
        pytest.skip("no Slurm cluster answers")
    srun = ["srun", "--ntasks-per-node=2", "--nodes=1", sys.executable, "-m", "zonoreach"]
    for _ in range(2):
        arguments = [*srun, *command(tmp_path / "run", *UNEVEN, *DDP)]
        out = subprocess.run(arguments, stdout=subprocess.PIPE, text=True, check=True, timeout=600)
        assert out.stdout.count("Report:") == 1
    assert "holds this run, finished" in out.stdout
    one_result(tmp_path)


@pytest.mark.parametrize("tasks", [1, 2])
def test_a_pre_empted_slurm_job_finishes_from_its_checkpoint(command, train, read, tmp_path, tasks):
    """The nodes must see pytest's temporary folder; --basetemp can put it on a shared disk."""
    if not cluster_answers():
        pytest.skip("no Slurm cluster answers")
    long = ["objective=outcomes", "trainer.max_epochs=300", "trainer.patience=300"]
    long += DDP if tasks > 1 else []
    launcher = ["-m", "hydra/launcher=slurm", "hydra.launcher.cpus_per_task=1"]
    launcher.append(f"hydra.launcher.tasks_per_node={tasks}")
    sweep, job = tmp_path / "sweep", None
    arguments = command(sweep, *long, *launcher, "hydra.launcher.mem_gb=2")
    process = subprocess.Popen([sys.executable, "-m", "zonoreach", *arguments])

    def wait_for(condition):
        deadline = time.monotonic() + 600
        while not condition():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)

    try:
        wait_for(lambda: any(sweep.glob(".submitit/[0-9]*/*_submitted.pkl")))
        job = next(sweep.glob(".submitit/[0-9]*/*_submitted.pkl")).parent.name
        wait_for((sweep / "0" / "checkpoints" / "last.ckpt").exists)
        slurm("scancel", "--signal=USR2", job)
        wait_for(lambda: "PENDING" in slurm("squeue", "-h", "-j", job, "-o", "%T"))
        slurm("scontrol", "update", f"JobId={job}", "StartTime=now")  # or it rests two minutes
        assert process.wait(600) == 0
    finally:
        process.kill()
        if job:
            subprocess.run(["scancel", job], capture_output=True, check=False)
    (log,) = sweep.glob(".submitit/*/*_0_log.out")
    assert 0 < int(log.read_text().split("Resuming after epoch ")[1].split()[0]) < 300
    assert train(tmp_path / "unbroken", *long) == 0
    assert read(sweep / "0" / "metrics.json") == read(tmp_path / "unbroken" / "metrics.json")
