"""The marks that this package leaves in a trace."""

# The version of what mixtures and regimes put in a trace. The steps stamp it in `sample_stats`.
TRACE_FORMAT = 1
TRACE_FORMAT_STAT = "dpssm_format"
# The attribute in which draws from a `GridFilter` hold its number of observations.
N_OBSERVATIONS_ATTR = "dpssm_observations"
# The attribute of a series' observed data that holds summaries of its `inputs` and `X`.
INPUTS_ATTR = "dpssm_inputs"
