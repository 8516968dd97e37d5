"""`zonoreach export`: a predictor as one ONNX file, or as C."""

from zonoreach.cli.options import Options
from zonoreach.errors import InputError
from zonoreach.evaluation.report.text import printable

USAGE = """\
zonoreach export predictor=DIR out=FILE.onnx|FILE.c

Write the calibrated tube, the envelope and the domain check of a predictor of
measured queries as one ONNX file, which runs without Python. The file is
tried against predict first, and is written only if they agree.

out=FILE.c gives the same for one query as C99 without a heap, with FILE.h and
FILE_example.c beside it. That needs: pip install 'zonoreach[c]'

  graph inputs      outputs, inputs, plan: float64, (batch, rows, columns)
  graph outputs     lower, upper: each step by itself
                    joint_lower, joint_upper: the whole plan, for a verdict
                    guaranteed: where false, these carry no guarantee
                    envelope_lower, envelope_upper, envelope_guaranteed
                    center and generators of each tube, for slanted limits
"""


def run(arguments: list[str]) -> int:
    options = Options(arguments, ("predictor", "out"))
    folder = options.required("predictor", "DIR")
    options.required("out", "FILE.onnx")
    out = options.output("out", ())
    if out is None or out.suffix.lower() not in (".onnx", ".c"):
        raise InputError(f"out={out} must end in .onnx or .c.")

    from zonoreach.predictor import load
    from zonoreach.predictor.export import export_c, export_onnx
    from zonoreach.predictor.export.c_source import c_paths
    from zonoreach.predictor.export.model import LEFT_OUT

    predictor = load(folder, trust=options.trust)
    if out.suffix.lower() == ".c":
        trial = export_c(predictor, out)
        _, header, example = c_paths(out)
        print(f"Wrote {out}, {header} and {example}. A query holds, as doubles:")
        shape = "[{}][{}]"
        tried = "the labels of the graph behind it"
    else:
        trial = export_onnx(predictor, out)
        print(f"Wrote {out} ({out.stat().st_size / 1000:,.0f} kB). It takes, in float64:")
        shape = "(batch, {}, {})"
        tried = "its labels"
    layout = predictor.layout
    for name, rows, columns in (
        ("outputs", predictor.order, layout.outputs),
        ("inputs", predictor.order, layout.inputs),
        ("plan", predictor.horizon, layout.inputs),
    ):
        size = shape.format(rows, len(columns))
        print(f"  {name:8}{size}  {printable(', '.join(columns))}".rstrip())
    print(
        f"On {trial.queries} queries, {trial.guaranteed} of them with a guarantee, {tried} are "
        f"those of predict, and its ends differ by at most {trial.error:.0e} of a width."
    )
    claim = predictor.claim
    print(f'Where "guaranteed" is true: {claim.guarantee}: {claim.note}.')
    print(f"It leaves out {LEFT_OUT}.")
    if out.suffix.lower() == ".c":
        print(f"{header.name} says how much stack it needs, and {example.name} checks your build.")
    return 0
