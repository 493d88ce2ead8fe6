"""An earlier fit as a prior, matched to the new model by what its coefficients mean."""
