"""The compiled likelihoods and their plans. They know no formula and no framework."""
