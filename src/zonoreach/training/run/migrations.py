"""Run folders of earlier releases. Format 1 had one checkpoint, which counted no steps."""

import math
from pathlib import Path
from typing import Any

from zonoreach.training.settings.training import TRANSFORMER

# What format 1 had no key for, as `storage.dotted` writes it.
IMPLIED = {
    "shape": '"box"',
    "optimizer._target_": '"torch.optim.AdamW"',
    "scheduler._target_": '"zonoreach.training.warm_cosine"',
}
# The same for later keys that a config may still lack, such as one of the user's.
_ADDED_LATER = {
    "model._target_": f'"{TRANSFORMER}"',
    "module._target_": '"zonoreach.training.SurrogateModule"',
    "init_from": "null",
    "objective.residual": "true",
    "objective.rollout": "1",
    "plant.variation.sensor": "false",
    "plant.variation.dynamics": "0.0",
}

_FILE_KEYS = (
    "path",
    "inputs",
    "outputs",
    "time",
    "run",
    "header",
    "encoding",
    "delimiter",
    "decimal",
)


def upgraded_config(before: dict[str, str], now: dict[str, str]) -> dict[str, str]:
    """Return an earlier run's dotted config as this release would have written it."""
    before = IMPLIED | before
    before = {key: value for key, value in _ADDED_LATER.items() if key in now} | before
    if (before.get("data.path"), now.get("data.path")) == ('"arrays.csv"', '"arrays"'):
        # `fit` went through a file. The fingerprint of the data still guards the folder.
        before |= {f"data.{key}": now[f"data.{key}"] for key in _FILE_KEYS}
    return before


def upgrade_checkpoint(path: Path, trainer: Any, module: Any) -> None:
    """Rewrite last.ckpt for the callbacks of `trainer`, after writing the best weights' file."""
    import torch
    from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
    from pytorch_lightning.callbacks.early_stopping import EarlyStoppingReason

    files = trainer.strategy.checkpoint_io
    checkpoint = files.load_checkpoint(path)
    if (old := checkpoint["callbacks"].get("Progress")) is None:
        return
    curves = {name: old["history"][name] for name in ("epoch", "train_loss", "validation_loss")}
    (optimizer,) = checkpoint["optimizer_states"]
    (group,) = optimizer["param_groups"]
    epochs = len(curves["epoch"])
    steps = int(optimizer["state"][0]["step"])
    per_epoch = steps // epochs

    dummy = module.optimizer([torch.zeros(1)])
    schedule = module.scheduler(dummy, total_steps=per_epoch * trainer.max_epochs)
    peak = schedule.base_lrs[0]
    rates = [peak * schedule.lr_lambdas[0](epoch * per_epoch) for epoch in range(epochs + 1)]
    group |= {"lr": rates.pop(), "initial_lr": peak}
    checkpoint["lr_schedulers"] = [schedule.state_dict() | {"last_epoch": steps}]
    checkpoint["hyper_parameters"] = dict(module.hparams)
    checkpoint["global_step"] = steps

    loop = checkpoint["loops"]["fit_loop"]
    loop["epoch_loop.state_dict"]["_batches_that_stepped"] = steps
    stepped = loop["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"]
    for progress in (stepped, loop["epoch_loop.batch_progress"]):
        for span, count in (("total", steps), ("current", per_epoch)):
            progress[span] = dict.fromkeys(progress[span], count)

    states: dict[str, Any] = {"History": curves | {"learning_rate": rates}}
    checkpoint["callbacks"] = states
    for callback in trainer.callbacks:
        if isinstance(callback, EarlyStopping):
            stopped = old["stalled"] >= callback.patience
            reason = EarlyStoppingReason["PATIENCE_EXHAUSTED" if stopped else "NOT_STOPPED"]
            states[callback.state_key] = callback.state_dict() | {
                "wait_count": old["stalled"],
                "best_score": torch.tensor(math.log(old["mark"] or 1e-300)),
                "stopping_reason": reason.value,
            }
        elif isinstance(callback, ModelCheckpoint) and callback.monitor and old["weights"]:
            best = callback.format_checkpoint_name({})
            score = torch.tensor(old["best"])
            files.save_checkpoint(
                checkpoint | {"state_dict": old["weights"], "callbacks": {}}, best
            )
            states[callback.state_key] = callback.state_dict() | {
                **dict.fromkeys(("best_model_path", "kth_best_model_path"), best),
                **dict.fromkeys(("best_model_score", "kth_value"), score),
                "best_k_models": {best: score},
            }
    files.save_checkpoint(checkpoint, path)
