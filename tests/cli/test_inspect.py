import shlex

import numpy as np
import pytest

import zonoreach


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_plain_log(command, heater, tmp_path):
    result = command("inspect", str(heater / "rig.csv"))
    words = " ".join(result.out.split())
    for part in ("Q1 input 0", "T2 output", "Rows: 2,000", "Period: 10 ", "Segments: 1"):
        assert part in words
    assert words.endswith("'data.inputs=[Q1,Q2]' 'data.outputs=[T1,T2]'")
    assert (tmp_path / "rig-inspect.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_printed_command_trains_on_an_awkward_log(command, save, rows, tmp_path):
    log = rows("rig")[:600]
    log[1:, 1][np.diff(log[:, 1]) == 0] = np.nan
    log[300, 3], log[400:470, 4] = -9999, 33
    path = save(log, "Zeit,Heater 1 (%),Q2,T1 [°C],T2", "Prüfstand (2).csv")
    path.write_text(path.read_text("utf-8").replace("nan", "") + "6000,1,1,I/O Timeout,3", "utf-8")
    result = command("inspect", str(path), "data.outputs=[T1,T2]", plot="none")
    words = " ".join(result.out.split())
    for part in ("T1 [°C] °C output", "holds -9999", '"T2" stays at 33', "data.fill=hold"):
        assert part in words
    _, *train = shlex.split(result.out.splitlines()[-1])
    assert command(*train, "experiment=smoke", "order=3", "hydra.run.dir=run").status == 0
    plan = save([[80, 40]] * 5, "Heater 1,Q2", "plan.csv")
    history = save(log[:100], "Zeit,Heater 1,Q2,T1,T2", "history.csv")
    assert command("predict", predictor="run", history=history, plan=plan).status == 0


def test_refusals(command, refused, heater):
    rig = str(heater / "rig.csv")
    refused(command("inspect"), "Give a file")
    refused(command("inspect", "gone.csv"), "does not exist")
    refused(command("inspect", rig, outputs="T3"), 'no column "T3"')
    refused(command("inspect", rig, plot="a.doc"), "must end in")
    refused(command("inspect", rig, period="often"), "period cannot be")


@pytest.mark.slow
def test_nothing_in_the_printed_command_is_expanded(command, save, rows, tmp_path):
    names = ["${oc.env:HOME}", "a\\${b}\\"]
    log = rows("rig")[:600]
    log[[100, 200, 300], 3] = 85
    path = save(log, f"time,{names[0]},{names[1]},T1,T2", "${oc.env:USER}.csv")
    result = command("inspect", str(path), outputs="[T1,T2]", plot="none")
    _, *train = shlex.split(result.out.splitlines()[-1])
    trained = command(*train, "experiment=smoke", "order=3", "hydra.run.dir=run")
    assert trained.status == 0, trained.err
    assert list(zonoreach.load("run").layout.inputs) == names
    assert "data.missing=[85]" in result.out and "data.missing=[85]" in trained.out


@pytest.mark.parametrize(
    ("table", "cause"), [(np.eye(4), "only 4 usable rows"), (np.ones((99, 4)), "ever changes")]
)
def test_no_command_is_offered_for_a_table_that_is_no_log(command, save, table, cause, tmp_path):
    result = command("inspect", str(save(table, "a,b,c,d")), plot="none")
    assert result.status == 2 and cause in result.err
    assert '"a", "b", "c", "d"' in result.out and "zonoreach train" not in result.out
    assert not list(tmp_path.glob("*.png"))


NUMBERS = [round(20 + k % 17 * 0.31, 2) for k in range(400)]
NO_LOGS = {
    "a dict of Python's": (repr({"app": "1.0", "temps": NUMBERS}), "no valid JSON"),
    "one long line": ("roast;" + ";".join(map(str, NUMBERS)), "does not look like a log"),
    "settings": (
        "".join(f"[m{k}]\ngain = {v}\nlag = {k}\n" for k, v in enumerate(NUMBERS)),
        "[m0]",
    ),
    "markup": ("".join(f'<p t="{k}" v="{v}"/>\n' for k, v in enumerate(NUMBERS)), '<p t="0"'),
    "a printer": ("".join(f"Recv: T:{v} /200.0 @:118\n" for v in NUMBERS), "T:20.0 /200.0 @:118"),
    "a printer with times": (
        "".join(f"2025-03-01 12:00:{k % 60:02} - Recv: T:{k}.5 /200.0\n" for k in range(400)),
        "",
    ),
}


@pytest.mark.parametrize("kind", NO_LOGS)
def test_a_programs_own_format_is_refused_in_a_few_lines(command, tmp_path, kind):
    content, shown = NO_LOGS[kind]
    (tmp_path / "own.txt").write_text(content)
    result = command("inspect", "own.txt")
    assert result.status == 2 and shown in result.err and "as CSV" in result.err
    assert len(result.out.splitlines()) < 10 and "zonoreach train" not in result.out


def test_an_index_is_no_unit_and_a_counter_or_a_constant_no_output(command, save, rows):
    log = rows("rig")[:300]
    loops = 4 * (np.arange(300) + 77 * (np.arange(300) > 200))
    table = np.column_stack([loops, log[:, [0, 1, 3, 4]], np.full(300, 12)])
    path = save(table, "loop, time (us), cmd[0], rate[0] (deg/s), rate[1], volts")
    result = command("inspect", str(path), inputs="3", plot="none")
    words = " ".join(result.out.split())
    for part in ("cmd[0] input", "(deg/s) deg/s output", "rate[1] output", "loop unused (counter)"):
        assert part in words
    assert words.endswith("""data.outputs=["rate[0] (deg/s)","rate[1]"]'""")


def test_the_command_resamples_a_log_that_is_in_shreds(command, save, rows):
    log = rows("rig")[:300]
    log = np.stack([log, log + np.array([0.3, 0, 0, 0, 0])], axis=1).reshape(-1, 5)
    kept = (np.arange(600) % 2 == 0) | (np.random.default_rng(0).random(600) < 0.3)
    result = command("inspect", str(save(log[kept])), plot="none")
    assert result.out.endswith("data.period=10.0\n") and "Segments: 1\n" in result.out
