"""The DataModule, the LightningModule and the callbacks."""
