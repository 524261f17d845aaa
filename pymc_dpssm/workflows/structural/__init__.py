"""`structural`: a forecasting model that is chosen from the data."""
