"""Few cases that stand for a whole cross-product, since each case compiles a program."""

import itertools

import pytest


def in_turn(**axes):
    """`parametrize`, with just enough cases for each value of each argument to occur."""
    axes = {name: list(values) for name, values in axes.items()}
    count = max(map(len, axes.values()))
    cases = [[values[i % len(values)] for values in axes.values()] for i in range(count)]
    return pytest.mark.parametrize(list(axes), cases)


def covering_set(cases, pairs_of):
    """Some of the cases, chosen greedily so that they hold every pair that any case does.

    Of cases that add as many pairs, the earliest wins. So list the cheap ones first.
    """
    pairs, chosen = {case: pairs_of(case) for case in cases}, []
    while pairs:
        chosen.append(max(pairs, key=lambda case: len(pairs[case])))
        met = pairs[chosen[-1]]
        pairs = {case: left for case, own in pairs.items() if (left := own - met)}
    return chosen


def pairs_among(**factors):
    """Each two of the factors with their values. None is no value that anything must meet."""
    return set(itertools.combinations([item for item in factors.items() if item[1] is not None], 2))
