"""Turning a model's PyTensor expressions into programs that kernels run."""
