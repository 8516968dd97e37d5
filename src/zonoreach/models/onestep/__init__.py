"""The model of a log: fitted one step ahead, so that feedback does not bias it, then rolled out.

The model predicts y[k] - y[k-1] from a *regressor*: the last `order` rows, oldest first, then the
inputs of row k. A *form* is a linear function of the regressor, held as a column of a matrix. All
values are standardised. The log is cut into blocks, and *fold* i is a model that has not seen
block i. A *stack* holds the folds, and then the fit to all rows, in one `Narx`.

How a log becomes a model:

1. series.py standardises the log and cuts it into blocks. change.py finds a changed plant.
2. feedthrough.py and form.py choose feedthrough, the order, the delays and the integrators.
3. folds.py fits the closed-form model, a `Narx` (dynamics.py). It averages linear candidates
   (lags.py, search.py). Where they help, it adds polynomial terms (terms.py, fitted in
   products.py) and a Gaussian process (gaussian_process.py, fitted in kernel_fit.py).
4. corrected.py adds a network's correction, and selection.py decides whether to keep it.
5. model.py rolls the *kept model* out over a plan, in boxes that spread.py sizes. unrolled.py
   does that in advance for a linear model.

How it gets its *plausible models*, which answer long plans and controllers:

6. posterior.py draws them by Bayesian regression of the kept model's residuals on the features of
   departures.py, allowing for actuator play (play.py) and periodic loads (schedule.py).
7. plausible.py holds them, and steps them.
8. replay.py runs them under the log's residuals, scaled by noise_scale.py. long_runs.py builds
   that replay, and sizes it on the log's own runs.
"""
