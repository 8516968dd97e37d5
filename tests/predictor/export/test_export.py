import ctypes
import json
import re
import runpy
import subprocess
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest

import zonoreach
from zonoreach.cli import main
from zonoreach.data import DuffingPlant
from zonoreach.predictor import export
from zonoreach.predictor.gaps import InputGaps
from zonoreach.reach.bounding import NoEnvelope

ROOT = Path(__file__).parents[3]
HEATER, STORED = ROOT / "examples" / "heater", ROOT / "tests" / "stored" / "format1"
OFFSET = 1e8

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fitted(outputs, inputs, *overrides):
    return zonoreach.fit(outputs, inputs, overrides=["experiment=smoke", *overrides])


def with_model(predictor, **changes):
    return replace(predictor, model=replace(predictor.model, **changes))


def with_whole_network(predictor):
    return with_model(predictor, dynamics=replace(predictor.model.dynamics, share=1.0))


def with_status(predictor, **changes):
    status = replace(predictor.envelope.status, **changes)
    return replace(predictor, envelope=replace(predictor.envelope, status=status))


def rig():
    rows = np.loadtxt(HEATER / "rig.csv", delimiter=",", skiprows=1)
    return zonoreach.Runs(rows[:, 1:3], rows[:, 3:])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The heater, from a log with a row of units."""
    folder = tmp_path_factory.mktemp("heater")
    head, *rows = (HEATER / "rig.csv").read_text().splitlines()
    (folder / "log.csv").write_text("\n".join([head, "s,%,%,°C,°C", *rows]), encoding="utf-8")
    data = [f"data.path={folder / 'log.csv'}", "data.inputs=[Q1,Q2]", "data.outputs=[T1,T2]"]
    data.append("order=5")
    assert main(["train", "data=log", *data, "experiment=smoke", f"hydra.run.dir={folder}"]) == 0
    return folder


@pytest.fixture(scope="module")
def heater(folder):
    return zonoreach.load(folder), rig()


@pytest.fixture(scope="module")
def loop():
    """A curved plant under a PI controller, far from zero, with the network in use."""
    rng, y, u, integral = np.random.default_rng(0), np.zeros(3000), np.zeros(3000), 0.0
    for k, setpoint in enumerate(rng.uniform(-3, 3, 100).repeat(30)[:-1]):
        integral += 0.1 * (setpoint - y[k])
        u[k] = 0.5 * (setpoint - y[k]) + integral + 0.3 * rng.normal()
        y[k + 1] = 0.8 * y[k] + np.tanh(u[k]) + 0.01 * rng.normal()
    log = zonoreach.Runs(u[:, None] - OFFSET, y[:, None] + OFFSET)
    predictor = fitted(log.outputs, log.inputs, "model.layers=2", "data.loop=closed")
    assert predictor.model.dynamics.base.terms
    return with_whole_network(predictor), log


@pytest.fixture
def terms(loop):
    """The same without the network."""
    return with_model(loop[0], dynamics=loop[0].model.dynamics.base), loop[1]


@pytest.fixture(scope="module")
def unforced():
    """A heading that wraps and a coarse sensor, without inputs."""
    rng = np.random.default_rng(0)
    heading = np.cumsum(20 + rng.normal(size=1500)) % 360
    coarse = np.round(3 * np.sin(np.arange(1500) / 40) + 0.02 * rng.normal(size=1500))
    log = zonoreach.Runs(np.zeros((1500, 0)), np.column_stack([heading, coarse]))
    predictor = fitted(log.outputs, None, "data.angles=[y1]", "order=4")
    assert predictor.turns.any() and predictor.evidence.calibration.least.any()
    return predictor, log


@pytest.fixture(scope="module", params=[2, 3])
def slanted(request, learn):
    """Sensors that share a disturbance. Two get a polygon, and more a parallelotope."""
    rng, count = np.random.default_rng(0), request.param
    inputs, outputs = rng.uniform(-1, 1, (1000, 1)), np.zeros((1000, count))
    for k in range(999):
        outputs[k + 1] = 0.7 * outputs[k] + inputs[k] + rng.uniform(-0.1, 0.1)
    log = zonoreach.Runs(inputs, outputs + rng.uniform(-0.01, 0.01, outputs.shape))
    predictor, _ = learn(log.inputs, log.outputs, "shape=zonotope", "order=3", "horizon=3")
    assert all(predictor.envelope.frames)
    return predictor, log


@pytest.fixture
def stored():
    return zonoreach.load(STORED / "log"), rig()


@pytest.fixture
def stored_network(rng):
    predictor = with_model(zonoreach.load(STORED / "nonlinear"), center_share=1.0, size_share=1.0)
    inputs = rng.uniform(-2, 2, (1, 500, 1))
    outputs = DuffingPlant(0.3, 1.0, 1.0, 0.2, 0.02, 0.005).simulate(np.zeros((1, 2)), inputs, rng)
    return predictor, zonoreach.Runs(inputs[0], outputs[0])


@pytest.fixture
def given_bound_and_gap(heater):
    gaps = InputGaps(np.array([0]), np.array([40.0]), np.array([60.0]), np.zeros((2, 2)))
    return replace(with_status(heater[0], given=True), gaps=gaps), heater[1]


@pytest.fixture
def refuted_bound(heater):
    return with_status(heater[0], objection="refuted"), heater[1]


@pytest.fixture
def no_envelope(heater):
    return replace(heater[0], envelope=NoEnvelope("too few rows")), heater[1]


def opened(predictor, path):
    zonoreach.export_onnx(predictor, path)
    onnx.checker.check_model(path, full_check=True)
    session = onnxruntime.InferenceSession(path)
    names = [output.name for output in session.get_outputs()]

    def run(*parts):
        feed = dict(zip(("outputs", "inputs", "plan"), parts, strict=True))
        return dict(zip(names, session.run(None, feed), strict=True))

    return run


def queries(predictor, log, rng):
    """Logged windows, of which the later half is disturbed ever more."""
    order = predictor.order
    windows = log.windows(order + predictor.horizon)
    windows = windows[rng.choice(len(windows), 60)]
    noise = np.append(np.zeros(30), np.logspace(-3, 1, 30))[:, None, None]
    outputs, inputs = (
        part + noise * part.std(axis=(0, 1)) * rng.normal(size=part.shape)
        for part in (windows.outputs, windows.inputs)
    )
    return outputs[:, :order], inputs[:, :order], inputs[:, order:]


KINDS = ["heater", "loop", "unforced", "stored", "stored_network"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*KINDS, "given_bound_and_gap", "refuted_bound", "no_envelope"])
def test_the_file_answers_as_predict_does(kind, request, tmp_path, rng):
    predictor, log = request.getfixturevalue(kind)
    compare(predictor, log, opened(predictor, tmp_path / "a.onnx"), rng)


@pytest.mark.slow
def test_slanted_sets_are_exported_whole(slanted, tmp_path, rng):
    compare(*slanted, opened(slanted[0], tmp_path / "a.onnx"), rng)


def compare(predictor, log, run, rng):
    parts = queries(predictor, log, rng)
    found = run(*parts)
    assert set(found["guaranteed"]) == {True, False}
    for row, query in enumerate(zip(*parts, strict=True)):
        tube = predictor.predict(*query)
        assert found["guaranteed"][row] == (tube.guarantee != "none")
        assert found["envelope_guaranteed"][row] == (tube.envelope.guarantee != "none")
        for prefix, own in (("", tube), ("joint_", tube.joint), ("envelope_", tube.envelope)):
            close = {"rtol": 0, "atol": min(1e-3 * own.sets.radius.min(), 1e300)}
            for part in ("lower", "upper"):
                np.testing.assert_allclose(found[prefix + part][row], getattr(own, part), **close)
            sets = zonoreach.Zonotope(
                found[f"{prefix}center"][row], found[f"{prefix}generators"][row]
            )
            slant = rng.uniform(-1, 1, sets.dim)
            np.testing.assert_allclose(sets.support(slant), own.sets.support(slant), **close)


@pytest.mark.slow
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("kind", ["given_bound_and_gap", "stored"])
def test_a_failed_reading_costs_its_own_query_both_guarantees(kind, value, request, tmp_path, rng):
    predictor, log = request.getfixturevalue(kind)
    run, parts = opened(predictor, tmp_path / "a.onnx"), queries(predictor, log, rng)
    good = run(*parts)["guaranteed"].argmax()
    parts = [part[[good] * 4] for part in parts]
    for row, part in enumerate(parts):
        part[row, 0, 0] = value
    found = run(*parts)
    assert found["guaranteed"].tolist() == [False, False, False, True]
    assert found["envelope_guaranteed"].tolist() == [False, False, False, True]


def test_the_command_writes_a_described_file_that_the_example_runs(
    folder, tmp_path, capsys, monkeypatch
):
    path = tmp_path / "new" / "heater.onnx"
    assert main(["export", f"predictor={folder}", f"out={path}"]) == 0
    words = {entry.key: entry.value for entry in onnx.load(path).metadata_props}
    keys = ("outputs", "inputs", "output_units", "input_units", "period", "delta")
    expected = [["T1", "T2"], ["Q1", "Q2"], ["°C", "°C"], ["%", "%"], 10, 0.05]
    assert [json.loads(words[key]) for key in keys] == expected
    assert (words["guarantee"], words["envelope_guarantee"]) == ("approximate", "deterministic")
    monkeypatch.setattr(sys, "argv", ["", str(path)])
    runpy.run_path(str(ROOT / "examples" / "onnx_predict.py"))
    assert capsys.readouterr().out.endswith(": inside\n")


@pytest.mark.parametrize(
    ("source", "name", "words"),
    [
        ("outcomes", "a.onnx", "query=measured"),
        ("outcomes", "a.c", "query=measured"),
        ("log", "a.csv", "must end in .onnx or .c"),
        ("log", "2 a.c", "names the C function"),
    ],
)
def test_refusals_name_their_reason(source, name, words, tmp_path, capsys):
    assert main(["export", f"predictor={STORED / source}", f"out={tmp_path / name}"]) == 2
    assert words in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("fault", ["width", "label"])
def test_a_model_that_differs_from_predict_is_not_written(fault, stored, tmp_path, monkeypatch):
    predictor, model_of = stored[0], export.model_of
    other = with_model(predictor, reach=0.96 * predictor.model.reach)
    if fault == "label":
        domain = replace(predictor.evidence.domain, span=None)
        other = replace(predictor, evidence=replace(predictor.evidence, domain=domain))
    monkeypatch.setattr(export, "model_of", lambda _: model_of(other))
    (path := tmp_path / "a.onnx").write_text("kept")
    with pytest.raises(zonoreach.ZonoreachError, match="differs from predict"):
        zonoreach.export_onnx(predictor, path)
    assert path.read_text() == "kept"


def test_predict_loads_no_large_library_even_with_the_network(heater, tmp_path):
    with_whole_network(heater[0]).save(tmp_path)
    code = (
        "import sys; from zonoreach.cli import main; assert main(sys.argv[1:]) == 0\n"
        "large = {'torch', 'scipy', 'pandas', 'matplotlib', 'hydra', 'pyarrow', 'onnx'}\n"
        "assert not large & set(sys.modules), large & set(sys.modules)"
    )
    files = [f"history={HEATER / 'history.csv'}", f"plan={HEATER / 'plan.csv'}"]
    arguments = ["predict", f"predictor={tmp_path}", *files, "limits.T1=[20,60]"]
    subprocess.run([sys.executable, "-c", code, *arguments], check=True)


def compiled(predictor, path):
    """The exported C as a library, called through the structs that its header declares."""
    zonoreach.export_c(predictor, path)
    library = path.with_suffix(".so")
    cc("-shared", "-fPIC", path, "-o", library)
    assert not re.search(r"\b(malloc|calloc|realloc|free|fopen)\(", path.read_text())
    structs = re.findall(r"typedef struct \{(.*?)\}", path.with_suffix(".h").read_text(), re.S)
    query, answer = (
        np.dtype(
            [
                (name, kind, tuple(map(int, re.findall(r"\d+", shape))))
                for kind, name, shape in re.findall(r"(\w+) (\w+)(.*);", struct)
            ],
            align=True,
        )
        for struct in structs
    )
    predict = ctypes.CDLL(library)[f"{path.stem}_predict"]

    def run(*parts):
        asked, found = np.zeros(len(parts[0]), query), np.zeros(len(parts[0]), answer)
        for name, part in zip(query.names, parts, strict=False):
            asked[name] = part
        for row in range(len(asked)):
            predict(asked[row:].ctypes, found[row:].ctypes)
        return found

    return run


def cc(*arguments):
    subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", *arguments, "-lm"], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["heater", "terms", "loop", "unforced", "no_envelope"])
def test_compiled_c_answers_and_refuses_as_predict_does(kind, request, tmp_path, rng):
    predictor, log = request.getfixturevalue(kind)
    run = compiled(predictor, tmp_path / "a.c")
    compare(predictor, log, run, rng)

    parts = queries(predictor, log, rng)
    good = run(*parts)["guaranteed"].argmax()
    for value, index in product([np.nan, np.inf, -np.inf, 1e308], range(3)):
        failed = [part[[good]] for part in parts]
        if failed[index].size:
            failed[index][0, -1, -1] = value
            found = run(*failed)
            assert not found["guaranteed"] and not found["envelope_guaranteed"]


@pytest.mark.slow
def test_the_c_example_checks_its_build_and_two_exports_link_together(folder, stored, tmp_path):
    assert main(["export", f"predictor={folder}", f"out={tmp_path / 'my-rig.c'}"]) == 0
    awkward = replace(stored[0].layout, outputs=("T1 */ oops /*", "T2 ??/\n#error"))
    zonoreach.export_c(replace(stored[0], layout=awkward), tmp_path / "log.c")
    example, program = tmp_path / "my-rig_example.c", tmp_path / "example"
    cc(tmp_path / "my-rig.c", tmp_path / "log.c", example, "-o", program)
    done = subprocess.run(program, capture_output=True, text=True, check=True)
    assert done.stdout.endswith("\nguaranteed\nas in Python\n")

    example.write_text(example.read_text().replace(".outputs = {{", ".outputs = {{1 + "))
    cc(tmp_path / "my-rig.c", example, "-o", program)
    assert subprocess.run(program, check=False).returncode == 1
    with pytest.raises(subprocess.CalledProcessError):
        cc("-ffast-math", "-fsyntax-only", tmp_path / "my-rig.c")


def test_c_without_its_extra_says_what_to_install(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "emx_onnx_cgen.compiler", None)
    assert main(["export", f"predictor={STORED / 'log'}", f"out={tmp_path / 'a.c'}"]) == 2
    assert "pip install 'zonoreach[c]'" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_c_replaces_its_own_header_but_not_the_users(stored, tmp_path):
    (tmp_path / "a.h").write_text("/* Written by zonoreach export 0.0.1 */")
    zonoreach.export_c(stored[0], tmp_path / "a.c")
    assert "a_predict" in (tmp_path / "a.h").read_text()
    (tmp_path / "b.h").write_text("mine")
    with pytest.raises(zonoreach.InputError, match="no export wrote it"):
        zonoreach.export_c(stored[0], tmp_path / "b.c")
    assert (tmp_path / "b.h").read_text() == "mine" and not (tmp_path / "b.c").exists()
