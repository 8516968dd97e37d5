"""Hydra's errors, in one line that names the way out."""

import re

_EXTRAS = {
    "joblib": "joblib",
    "submitit_slurm": "slurm",
    "submitit_local": "slurm",
    "optuna": "optuna",
}


def unreadable(override: str) -> str:
    """Return the message for an override that Hydra cannot parse."""
    return (
        f"Cannot read {override}. Write KEY=VALUE, and lists as [a,b] without spaces. Quote a name "
        """with brackets, commas or other signs twice, as in 'data.outputs=["T1 (°C)"]'."""
    )


def one_line(message: str) -> str:
    """Rewrite one of Hydra's error messages."""
    from zonoreach.training.settings import LogData, SimulatedData

    plugin = re.search(r"Could not (?:find|load) 'hydra/(launcher|sweeper)/(\w+)'", message)
    if plugin and (extra := _EXTRAS.get(plugin[2])):
        return (
            f"The {extra} {plugin[1]} is not installed. "
            f'In your clone of zonoreach, run: pip install ".[{extra}]"'
        )
    if override := re.match(r"Could not override '([^']+)'", message):
        for kind, group in (("log", LogData), ("simulated", SimulatedData)):
            if override[1] in (f"data.{key}" for key in group.model_fields):
                return f"{override[1]} needs data={kind}."
        return f"{override[1]} is not a setting. `zonoreach train --cfg job` lists those there are."
    message = message.partition("Config search path")[0].partition("See https:")[0]
    return " ".join(message.split())
