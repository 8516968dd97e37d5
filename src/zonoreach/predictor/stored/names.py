"""The names under which classes and fields are stored, where the code has other ones.

Stored names are the file format, and migrations use them. To rename a stored class or field in
the code, add a line here.
"""

# From the name in the code to the stored one. A field is given as Class.field.
STORED_NAMES = {
    # models
    "GaussianProcess": "Process",
    "NoiseScale": "Loudness",
    "Plausible.state_offsets": "surprises",
    "Replay.noise_scale": "loudness",
    "Tokens.prompt_shape": "prompt",
    # predictor
    "Evidence.calibration": "transformer",
    "Evidence.separate_runs": "apart",
}


def stored_class(kind: type) -> str:
    return STORED_NAMES.get(kind.__name__, kind.__name__)


def stored_field(kind: type, name: str) -> str:
    return STORED_NAMES.get(f"{kind.__name__}.{name}", name)
