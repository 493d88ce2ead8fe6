"""For whom a prediction is: profiles or the fitted subjects, and the paths of their covariates."""
