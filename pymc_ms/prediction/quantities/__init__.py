"""The predictions that `Fit` offers. Each is a function of a `Fitted` that gives a `Prediction`."""
