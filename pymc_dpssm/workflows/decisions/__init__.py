"""What is built on forecasts: back-tests and causal impact."""
