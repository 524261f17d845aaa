"""PyMC step methods: read the point, call a kernel, write the point."""
