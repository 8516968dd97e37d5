import csv
import os
import shutil
import subprocess
import sys
import time

import pytest
import yaml

from zonoreach.cli import main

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
    assert out.count("wandb sync") == 2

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


def test_a_pre_empted_slurm_job_finishes_from_its_checkpoint(command, train, read, tmp_path):
    """The nodes must see pytest's temporary folder; --basetemp can put it on a shared disk."""
    if not cluster_answers():
        pytest.skip("no Slurm cluster answers")
    long = ["trainer.max_epochs=300", "trainer.patience=300"]
    launcher = ["-m", "hydra/launcher=slurm", "hydra.launcher.cpus_per_task=1"]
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
        wait_for((sweep / "0" / "losses.csv").exists)
        slurm("scancel", "--signal=USR2", job)
        wait_for(lambda: "PENDING" in slurm("squeue", "-h", "-j", job, "-o", "%T"))
        slurm("scontrol", "update", f"JobId={job}", "StartTime=now")  # or it rests two minutes
        assert process.wait(600) == 0
    finally:
        process.kill()
        if job:
            subprocess.run(["scancel", job], capture_output=True, check=False)
    (log,) = sweep.glob(".submitit/*/*log.out")
    assert 0 < int(log.read_text().split("Resuming after epoch ")[1].split()[0]) < 300
    assert train(tmp_path / "unbroken", *long) == 0
    assert read(sweep / "0" / "metrics.json") == read(tmp_path / "unbroken" / "metrics.json")
