"""For tests in which any warning of ours is a failure."""

import warnings
from contextlib import contextmanager

import pytest
from pytools.persistent_dict import CollisionWarning


@contextmanager
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("ignore", CollisionWarning)  # from loopy's cache, depending on what ran before
        yield


strict = pytest.mark.filterwarnings("error::UserWarning", "ignore::pytools.persistent_dict.CollisionWarning")
