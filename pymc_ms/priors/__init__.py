"""Reading the priors that users give. The defaults come from `design._scaling`."""
