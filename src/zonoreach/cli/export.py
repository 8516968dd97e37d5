"""`zonoreach export`: a predictor as one ONNX file."""

from zonoreach.cli.options import Options
from zonoreach.errors import InputError
from zonoreach.evaluation.report.text import printable

USAGE = """\
zonoreach export predictor=DIR out=FILE.onnx

Write the calibrated tube, the envelope and the domain check of a predictor of
measured queries as one ONNX file, which runs without Python. The file is
tried against predict first, and is written only if they agree.

  graph inputs      outputs, inputs, plan: float64, (batch, rows, columns)
  graph outputs     lower, upper: each step by itself
                    joint_lower, joint_upper: the whole plan, for a verdict
                    guaranteed: where false, these carry no guarantee
                    envelope_lower, envelope_upper, envelope_guaranteed
                    center and generators of each tube, for slanted limits
"""


def run(arguments: list[str]) -> int:
    options = Options(arguments, ("predictor", "out"))
    folder, _ = options.required("predictor", "DIR"), options.required("out", "FILE.onnx")
    out = options.output("out", ())
    if out is None or out.suffix.lower() != ".onnx":
        raise InputError(f"out={out} must end in .onnx.")

    from zonoreach.predictor import load
    from zonoreach.predictor.export import export_onnx
    from zonoreach.predictor.export.model import LEFT_OUT

    predictor = load(folder, trust=options.trust)
    trial = export_onnx(predictor, out)
    layout, order = predictor.layout, predictor.order
    print(f"Wrote {out} ({out.stat().st_size / 1000:,.0f} kB). It takes, in float64:")
    for name, rows, columns in (
        ("outputs", order, layout.outputs),
        ("inputs", order, layout.inputs),
        ("plan", predictor.horizon, layout.inputs),
    ):
        print(
            f"  {name:8}(batch, {rows}, {len(columns)})  {printable(', '.join(columns))}".rstrip()
        )
    print(
        f"On {trial.queries} queries, {trial.guaranteed} of them with a guarantee, its labels are "
        f"those of predict, and its ends differ by at most {trial.error:.0e} of a width."
    )
    claim = predictor.claim
    print(f'Where "guaranteed" is true: {claim.guarantee}: {claim.note}.')
    print(f"It leaves out {LEFT_OUT}.")
    return 0
