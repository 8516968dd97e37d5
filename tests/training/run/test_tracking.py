import hashlib
import json
import threading
from base64 import b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import wandb
import yaml

from zonoreach.training.run import tracking

pytestmark = pytest.mark.slow


def test_the_dashboard_holds_what_the_folder_holds(
    train, read, dashboard, drawing, tmp_path, capsys
):
    with drawing():
        assert train(tmp_path, "logger=wandb", "logger.tags=[a]", figures=True) == 0
    board, metrics = dashboard(tmp_path), read(tmp_path / "metrics.json")
    assert f"wandb sync {board.files.parent}" in capsys.readouterr().out
    assert (board.run.project, list(board.run.tags), board.exits) == ("zonoreach", ["a"], [0])
    assert yaml.safe_load((tmp_path / "config.yaml").read_text()).items() <= board.config.items()

    def curve(key):
        return [row[key] for row in board.history if key in row]

    assert curve("loss/validation") == metrics["history"]["validation_loss"]
    assert curve("step") == metrics["steps"]
    for name, entry in metrics["methods"].items():
        assert curve(f"width/{name}") == entry["width"]
        assert curve(f"coverage/{name}") == entry["coverage"]
        assert board.summary[f"guarantee/{name}"] == entry["guarantee"]
    assert board.summary["validation_width"] == metrics["validation"]["width"]

    assert curve("learning_rate") == metrics["history"]["learning_rate"]
    assert board.run.display_name.startswith("plant=paper sensor=cross_block model=tiny ")
    names = [board.config[f"{group}_name"] for group in ("plant", "sensor", "model")]
    assert names == ["paper", "cross_block", "tiny"]
    own = metrics["methods"]["transformer"]
    for base in ("linear", "exact"):
        ratio = sum(own["width"]) / sum(metrics["methods"][base]["width"])
        assert board.summary[f"width_over_{base}/transformer"] == pytest.approx(ratio)
    assert board.summary["joint_coverage/transformer"] == own["joint_coverage"]
    assert board.summary["choice/objective"].startswith("labels")
    assert board.summary["warning_count"] == len(metrics["warnings"])

    (table,) = board.files.rglob("*.table.json")
    rows = json.loads(table.read_text())["data"]
    assert len(rows) == len(metrics["methods"]) * len(metrics["steps"])
    figures = {path.read_bytes() for path in tmp_path.glob("figures/*.png")}
    assert figures
    assert {path.read_bytes() for path in board.files.rglob("*.png")} == figures
    assert {entry.path: entry.digest for entry in board.artifacts["model"].manifest.contents} == {
        path.name: b64encode(hashlib.md5(path.read_bytes()).digest()).decode()
        for path in (tmp_path / "predictor").iterdir()
    }

    # A copy of the one folder lacks nothing.
    whole = board.files.parent
    assert list(board.artifacts) == ["model"]
    staged = [Path(entry.local_path) for entry in board.artifacts["model"].manifest.contents]
    assert all(path.resolve().is_relative_to(whole) for path in [*staged, *whole.rglob("*")])


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("sensor.matrix=[[1,2]]", "has 2 columns"), ("model.heads=5", "multiple of model.heads")],
)
def test_a_run_that_fails_before_training_shows_as_failed(train, dashboard, tmp_path, fault, cause):
    assert train(tmp_path, "logger=wandb", fault) == 2
    board = dashboard(tmp_path)
    assert board.exits == [1]
    assert cause in board.summary["error"]


@pytest.fixture
def refusing_service(monkeypatch):
    class Refusal(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_error(401)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Refusal) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("WANDB_API_KEY", "a" * 40)
        yield
        server.shutdown()


def test_a_refused_login_is_called_one(train, dashboard, refusing_service, tmp_path, capsys):
    assert train(tmp_path / "online", "logger=wandb", "logger.mode=online") == 2
    assert "wandb refuses the login" in capsys.readouterr().err
    assert train(tmp_path / "auto", "logger=wandb") == 0
    assert "wandb refuses the login" in capsys.readouterr().out
    assert dashboard(tmp_path / "auto").exits == [0]


def test_a_service_out_of_reach_and_a_lost_connection_cost_nothing(
    train, dashboard, tmp_path, monkeypatch, capsys
):
    start, log, faults = wandb.init, wandb.Run.log, [ConnectionResetError("lost")]

    def offline_only(**options):
        if options["mode"] != "offline":
            raise wandb.errors.CommError("timed out")
        return start(**options)

    def fails_once(run, row):
        if faults:
            raise faults.pop()
        log(run, row)

    monkeypatch.setattr(tracking, "_mode", lambda _: "online")
    monkeypatch.setattr(wandb, "init", offline_only)
    monkeypatch.setattr(wandb.Run, "log", fails_once)
    assert train(tmp_path, "logger=wandb") == 0
    out = capsys.readouterr().out
    assert "kept offline" in out
    assert "ConnectionResetError: lost" in out
    board = dashboard(tmp_path)
    assert ([row["epoch"] for row in board.history if "epoch" in row], board.exits) == (
        [1, 2, 3],
        [0],
    )


@pytest.mark.parametrize(
    ("setting", "message"),
    [("logger.mode=online", "needs a login"), ("logger.project=a/b", "Invalid project name")],
)
def test_what_wandb_cannot_do_is_refused_before_training(train, tmp_path, capsys, setting, message):
    assert train(tmp_path, "logger=wandb", setting) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "losses.csv").exists()


def test_a_failure_is_recorded_even_if_its_recording_is_interrupted(
    train, dashboard, tmp_path, monkeypatch
):
    """Under DDP, the first process to fail interrupts the others, which may be failing too."""

    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("wandb.Run.finish", interrupted)
    assert train(tmp_path, "logger=wandb", "trainer.learning_rate=1e30") == 130
    assert dashboard(tmp_path).exits == [1]


NOTING = """
import pytorch_lightning as pl

class Noting(pl.Callback):
    def on_train_batch_end(self, trainer, module, *_):
        module.log("mine/step", float(trainer.global_step))

    def on_test_epoch_end(self, trainer, module):
        module.log("mine/test", 7.0)
"""


def test_a_users_metrics_arrive_at_each_step_and_from_the_test(
    train, dashboard, tmp_path, monkeypatch
):
    (tmp_path / "noting.py").write_text(NOTING)
    monkeypatch.syspath_prepend(tmp_path)
    mine = ["+callbacks.mine._target_=noting.Noting", "trainer.devices=auto"]
    assert train(tmp_path / "run", "logger=wandb", *mine) == 0
    board = dashboard(tmp_path / "run")
    rows = [row for row in board.history if "mine/step" in row]
    assert [row["mine/step"] for row in rows] == list(range(1, 10))
    assert [row["trainer/global_step"] for row in rows] == list(range(9))
    assert [row["mine/test"] for row in board.history if "mine/test" in row] == [7]
    assert board.summary["mine/test"] == 7
