"""Judge a plan for the heater with an exported predictor, onnxruntime and NumPy alone.

python examples/onnx_predict.py heater.onnx
"""

import sys
from pathlib import Path

import numpy as np
import onnxruntime

session = onnxruntime.InferenceSession(sys.argv[1])
order = int(session.get_modelmeta().custom_metadata_map["order"])

files = Path(__file__).parent / "heater"
history = np.loadtxt(files / "history.csv", delimiter=",", skiprows=1)[None, -order:]
plan = np.loadtxt(files / "plan.csv", delimiter=",", skiprows=1)[None]
query = {"outputs": history[..., 3:5], "inputs": history[..., 1:3], "plan": plan[..., -2:]}

upper, guaranteed = session.run(["joint_upper", "guaranteed"], query)
hottest = upper[0, :, 0].max()
inside = guaranteed[0] and hottest <= 60
print(f"T1 reaches at most {hottest:.2f}: {'inside' if inside else 'not shown inside'}")
