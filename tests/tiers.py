"""Shares a test's cases between CI and the run before a release."""

import pytest


def slow_or_thorough(cases, slow=lambda number: number == 0):
    """By default the first case is slow, and so runs in CI. A tuple holds several arguments."""
    marked = []
    for number, case in enumerate(cases):
        if not hasattr(case, "marks"):
            case = pytest.param(*case) if isinstance(case, tuple) else pytest.param(case)
        tier = pytest.mark.slow if slow(number) else pytest.mark.thorough
        others = [mark for mark in case.marks if mark.name != "slow"]
        marked.append(pytest.param(*case.values, marks=[*others, tier], id=case.id))
    return marked
