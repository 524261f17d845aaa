"""Pictures of results. Each function returns its matplotlib axes."""
