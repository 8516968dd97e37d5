import gc
import os
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import zonoreach
from zonoreach.data import Variation
from zonoreach.data.experiment import paper_experiment
from zonoreach.data.notes import Notes
from zonoreach.data.plants import paper_plant
from zonoreach.evaluation.report import run as report
from zonoreach.reach import Algorithm1, Query
from zonoreach.reach.oracle import factor_count, respond_to_factors

ROOT = Path(__file__).parents[1]
CHILDREN = ROOT / "tests" / "children"

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # some tests load onnxruntime themselves
gc.set_threshold(100_000)  # with torch loaded, each full collection takes a third of a second


def checkout():
    """Every path in it, but for hidden ones, bytecode, and what a person may be writing."""
    found = set()
    for folder, folders, files in os.walk(ROOT):
        folders[:] = [name for name in folders if not name.startswith((".", "__pycache__"))]
        files = [name for name in files if not name.endswith((".py", ".md")) and name[0] != "."]
        found |= {Path(folder, name).relative_to(ROOT).as_posix() for name in folders + files}
    return found


@pytest.fixture(scope="module", autouse=True)
def nothing_is_written_into_the_checkout():
    before = checkout()
    yield
    written = sorted(checkout() - before)
    assert not written, f"A test has written {written[:5]} into the checkout. Use tmp_path."


@pytest.fixture(scope="session", autouse=True)
def child_processes():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(CHILDREN), prepend=os.pathsep)
        patch.syspath_prepend(CHILDREN)
        yield


@pytest.fixture(scope="session", autouse=True)
def drawing():
    """Figures take longer than a small run, so a run's report has them only `with drawing():`."""
    real = report._figures

    @contextmanager
    def drawing():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(report, "_figures", real)
            yield

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(report, "_figures", lambda *_: {})
        yield drawing


@pytest.fixture
def figures(drawing):
    """The reports of this test have their figures."""
    with drawing():
        yield


@pytest.fixture
def study(monkeypatch):
    """Imports a study by its name."""
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return lambda name: import_module(f"studies.{name}")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def plant():
    """The paper's plant behind its cross-block sensor."""
    return paper_plant()


@pytest.fixture(scope="session")
def experiment():
    return paper_experiment()


@pytest.fixture(scope="session")
def harsh_runs():
    """Makes runs of a linear plant; in half of them every input and noise factor is ±1."""

    def make(plant, experiment, count, rows, rng):
        factors = rng.uniform(-1, 1, (count, factor_count(plant, experiment, rows)))
        driven = factors[::2, experiment.initial_set.count :]
        driven[:] = np.sign(driven)
        return respond_to_factors(plant, experiment, rows, factors)

    return make


@pytest.fixture(scope="session")
def family(plant, experiment):
    """Forty experiments: their queries, their runs, and Algorithm 1 for them."""
    rng = np.random.default_rng(0)
    experiments = experiment.varied(Variation(1.0, (0.5, 1.5)), 40, rng)
    runs = experiments.run(plant, 100, 8, rng)
    query = Query.ensemble(runs, experiments.input_set, 5, 3, joint=False)
    windows = experiment.run(plant, 200, 8, rng).windows(6)
    return experiments, query, runs, Algorithm1.fit(windows[:400], held_out=windows[400:])


@pytest.fixture(scope="session")
def learn(tmp_path_factory):
    """The predictor of a log and its run's notes, without a network to save time."""

    def learn(inputs, outputs, *overrides, evaluated=False):
        path = tmp_path_factory.mktemp("log") / "log.npz"
        np.savez(path, u=inputs, y=outputs)
        study = zonoreach.datamodule(
            "data=log", f"data.path={path}", "data.inputs=u", "data.outputs=y", *overrides
        ).study
        trained = study.finish(None)
        if not evaluated:
            return trained.saved, trained.notes
        metrics = study.evaluate(trained).metrics
        return trained.saved, Notes(**{name: metrics[name] for name in vars(trained.notes)})

    return learn


@pytest.fixture(scope="session")
def simulate():
    """Rows of y' = step(y, u) + noise, where control(y, row) gives u."""

    def simulate(step, control, rows, noise, seed=0, start=0.0):
        rng, y, found = np.random.default_rng([seed, 1]), start, []
        for row in range(rows):
            u = control(y, row)
            found.append((u, y))
            y = step(y, u) + rng.uniform(-noise, noise)
        return np.array(found)[:, :1], np.array(found)[:, 1:]

    return simulate


@pytest.fixture(scope="session")
def ask():
    """The tube for the rows from `row` on, under the logged inputs."""

    def ask(predictor, inputs, outputs, row):
        plan = inputs[row : row + predictor.horizon]
        return predictor.predict(outputs[:row], inputs[:row], plan)

    return ask
