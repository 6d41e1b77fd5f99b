"""Marks the docstring examples that compile a sampler as slow."""

import pytest

_SLOW_EXAMPLES = ("infer", "loglik", "run_filter", "mle", "pmmh", "smc2")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if isinstance(item, pytest.DoctestItem) and item.name.split(".")[-1] in _SLOW_EXAMPLES:
            item.add_marker(pytest.mark.slow)
