"""A variable of a Dataset whose values are read only when they are asked for."""

import math
from collections.abc import Callable

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing


class LazyArray(BackendArray):
    """[*grid, *others], where `read` takes the points' numbers and an index for each other axis."""

    def __init__(
        self, read: Callable[..., np.ndarray], grid: tuple[int, ...], others: tuple[int, ...]
    ) -> None:
        self.read, self.points = read, np.arange(math.prod(grid)).reshape(grid)
        self.shape = (*grid, *others)
        self.dtype = read(*[np.arange(0)] * (1 + len(others))).dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._select
        )

    def _select(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        chosen = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        indices, rank = list(map(np.atleast_1d, chosen)), self.points.ndim
        values = self.read(self.points[np.ix_(*indices[:rank])].ravel(), *indices[rank:])
        return values.reshape([len(part) for part in chosen if np.ndim(part)])
