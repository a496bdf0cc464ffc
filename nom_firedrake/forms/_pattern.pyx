"""The compiled union of graph products that gives a matrix its pattern."""

import numpy as np

from libc.stdint cimport int32_t, int64_t
from libcpp.algorithm cimport sort
from libcpp.vector cimport vector

from nom_firedrake.bodies.points cimport array_of

ctypedef fused Index:
    int32_t
    int64_t

cdef struct Product:
    const int64_t* start
    const int* via
    int rows
    const int64_t* indptr
    const int* indices


def union(products, int begin, int end, const int[::1] key):
    """Rows `begin` to `end` of the union of products, each row as its columns' ascending keys.

    A product is ``(start, via, indptr, indices)``: row a holds the rows ``via[start[a]:start[a + 1]]`` of the graph.
    """
    cdef vector[Product] terms
    cdef const int64_t[::1] start, indptr
    cdef const int[::1] via, indices
    for start, via, indptr, indices in products:
        terms.push_back(Product(&start[0], &via[0], start.shape[0] - 1, &indptr[0], &indices[0]))
    cdef int64_t[::1] result = np.zeros(end - begin + 1, np.int64)
    cdef vector[int] columns, seen = vector[int](key.shape[0], -1), row = vector[int](key.shape[0] + 1)
    cdef Product p
    cdef int a, j, size, k, rank
    cdef int64_t t, e, at
    with nogil:
        for a in range(begin, end):
            size = 0
            for p in terms:
                if a < p.rows:
                    for t in range(p.start[a], p.start[a + 1]):
                        for e in range(p.indptr[p.via[t]], p.indptr[p.via[t] + 1]):
                            j = p.indices[e]
                            row[size] = key[j]
                            size += seen[j] != a
                            seen[j] = a
            at = columns.size()
            columns.resize(at + size)
            if size > 160:
                sort(row.begin(), row.begin() + size)
            for k in range(size):
                rank = k
                if size <= 160:  # counting the smaller ones has no branch to mispredict
                    rank = 0
                    for j in range(size):
                        rank += row[j] < row[k]
                columns[at + rank] = row[k]
            result[a - begin + 1] = at + size
    return np.asarray(result), array_of(columns)


def expand(const int64_t[::1] first, const int64_t[::1] last, const int[::1] columns, const int64_t[::1] numbers,
           int height, int width, Index[::1] indptr, Index[::1] indices):
    """Compressed rows with a dense block for each of ``numbers[columns[first[a]:last[a]]]``."""
    cdef int64_t a, e, at = 0
    cdef int c, k
    indptr[0] = 0
    with nogil:
        for a in range(first.shape[0]):
            for c in range(height):
                for e in range(first[a], last[a]):
                    for k in range(width):
                        indices[at + k] = numbers[columns[e]] * width + k
                    at += width
                indptr[a * height + c + 1] = at
