"""Which entries of an array each entry of an expression reads."""

import math

import numpy as np
from scipy import sparse

from jaxssm.reactions.entries import Shape, flat_positions
from jaxssm.reactions.expressions import Call, Expression, Name, constant_values, names, shape_of


def entries_read(expression: Expression, count: int, name: str, shape: Shape) -> sparse.csr_array:
    """Return a matrix that is nonzero where one of `count` entries reads an entry of `name`."""
    size = math.prod(shape)

    def pairs(columns: np.ndarray, width: int) -> sparse.csr_array:
        """Return the matrix in which each entry reads the columns along its own last axis."""
        rows, columns = (a.ravel() for a in np.broadcast_arrays(entries, columns))
        return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (count, width))

    def read(part: Expression) -> sparse.csr_array:
        if name not in names(part):
            return sparse.csr_array((count, size))
        if count > 1 and not shape_of(part):
            # A total or a named expression that all entries share was bound without them.
            return pairs(np.zeros(1, int), 1) @ entries_read(part, 1, name, shape)
        if not isinstance(part, Call):
            return pairs(np.arange(size)[:, None], size)
        array, *indices = part.args
        fixed = [values for index in indices if (values := constant_values(index)) is not None]
        if part.function != "take" or len(fixed) < len(indices):
            return sum(map(read, indices), read(array))
        if isinstance(array, Name):
            return pairs(flat_positions(fixed, shape), size)
        (inner,) = shape_of(array)
        return pairs(fixed[0].astype(int), inner) @ entries_read(array, inner, name, shape)

    entries = np.arange(count)
    return read(expression)
