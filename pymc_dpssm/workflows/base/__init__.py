"""What the one-call analyses share: reading their data, and their summaries."""
