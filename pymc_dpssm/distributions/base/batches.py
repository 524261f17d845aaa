"""Evaluating a graph at many draws at once, which spares Python's cost per node and draw."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from pymc_dpssm._compat import UNCOMPILED
from pymc_dpssm._types import Array, Tensor

_FEWEST_DRAWS = 40  # that repay building the batched graph
_BATCH_BYTES = 2**20  # of the inputs and outputs; intermediate arrays can take many times as much


def _agree(found: Sequence[Array], expected: Sequence[Array]) -> bool:
    return all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-12, atol=0, equal_nan=True)
        for a, b in zip(found, expected, strict=True)
    )


def at_each_draw(
    inputs: Sequence[Tensor],
    outputs: Sequence[Tensor],
    function: Callable[..., list[Array]],
    draws: Sequence[Array],
    count: int,
) -> Iterator[list[Array]]:
    """The `outputs` at each of `count` draws, which the arrays `draws` have along their first axis.

    `function` evaluates them at one draw. It takes over if the batched graph fails or disagrees,
    as it may for an Op of the user's.
    """

    def alone(i: int) -> list[Array]:
        return function(*(np.asarray(values[i]) for values in draws))

    done = 0
    if outputs and count >= _FEWEST_DRAWS:
        size = sum(np.asarray(a).nbytes for a in (*alone(0), *(values[0] for values in draws)))
        length = _BATCH_BYTES // max(size, 1)
        try:
            stacked = {v: pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in inputs}
            graph = vectorize_graph(list(outputs), stacked)
            batched = pytensor.function(list(stacked.values()), graph, mode=UNCOMPILED)
        except Exception:
            length = 0
        while length >= _FEWEST_DRAWS // 4 and done < count:
            stop = min(done + length, count)
            try:
                results = [
                    np.broadcast_to(array, (stop - done, *array.shape[array.ndim - v.ndim :]))
                    for array, v in zip(
                        batched(*(a[done:stop] for a in draws)), outputs, strict=True
                    )
                ]
            except Exception:
                break
            if not _agree([array[-1] for array in results], alone(stop - 1)):
                break
            for i in range(stop - done):
                yield [np.array(array[i]) for array in results]
            done = stop
    yield from map(alone, range(done, count))
