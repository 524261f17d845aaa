"""Speed and accuracy, each against a peer in the same run. Start one with `python -m`."""
