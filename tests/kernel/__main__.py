"""Compare many random programs with XLA: `python -m tests.kernel 5000`."""

import argparse
import collections
import faulthandler
import sys
import traceback

import jax
import pytest

from .. import conftest  # noqa: F401  (the settings of JAX)
from . import test_random_programs, test_random_shapes, test_random_values

FAMILIES = [test_random_values] * 8 + [test_random_shapes, test_random_programs]


def outcome(seed):
    family = FAMILIES[seed // 12 % len(FAMILIES)]  # the families vary their cases by seed % 12
    print(f"seed {seed} of {family.__name__}", end="\r", flush=True)  # in case it crashes
    try:
        with pytest.MonkeyPatch.context() as monkeypatch:
            family.check_seed(seed, monkeypatch)
    except pytest.skip.Exception:
        return "undecided"
    except Exception:
        print(f"\n{traceback.format_exc(-2)}", flush=True)
        return "failed"
    return "agreed"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, counts = parser.parse_args(), collections.Counter()
    faulthandler.enable()
    for seed in range(options.first, options.first + options.count):
        counts[outcome(seed)] += 1
        if seed % 200 == 199:
            jax.clear_caches()
    print("\n" + ", ".join(f"{count} {name}" for name, count in counts.items()))
    return counts["failed"] > 0


if __name__ == "__main__":
    sys.exit(main())
