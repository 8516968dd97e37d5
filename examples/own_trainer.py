"""Train, calibrate and test under your own Trainer. Arguments are `zonoreach train`'s overrides."""

import sys

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ModelCheckpoint

import zonoreach
from zonoreach.training import Calibrate, Coverage, SurrogateModule

pl.seed_everything(0)
data = zonoreach.datamodule("sensor=gradient", *sys.argv[1:], cache="outputs/labels")
module = SurrogateModule(width=32, heads=2, layers=1, hidden=64)
calibrate, coverage = Calibrate("outputs/own"), Coverage("outputs/own")
trainer = pl.Trainer(
    max_epochs=10,
    gradient_clip_val=1.0,
    callbacks=[ModelCheckpoint(monitor="val_loss"), calibrate, coverage],
    default_root_dir="outputs/own",
)
trainer.fit(module, datamodule=data)  # which ends by calibrating the best weights
trainer.test(module, datamodule=data)
predictor = zonoreach.load("outputs/own")
print(predictor(predictor.evidence.query).upper)
