"""Fits an encoding in a new process, and prints its result and its work: kept_fit.py FOLDER [CODE TO RUN FIRST]."""

import json
import sys
from collections import Counter

import jax

import cfda_jax as cf
from cfda_jax.engine import programs


def main(folder, preparation=""):
    work = Counter(traced=0, compiled=0)
    trace = programs._trace

    def counted_trace(*arguments):
        work["traced"] += 1
        return trace(*arguments)

    def count_compilation(event, **details):
        work["compiled"] += event.endswith("cache_misses")

    programs._trace = counted_trace
    jax.monitoring.register_event_listener(count_compilation)
    names = {"cf": cf, "jax": jax, "basis": cf.Step(2)}
    exec(preparation, names)
    if folder:
        cf.keep_programs(folder)
    paths = cf.simulate.birth_death(30, random_state=0)
    eigenvalue = cf.OptimalEncoding(names["basis"], 1).fit(paths).eigenvalues_[0]
    print(json.dumps({"eigenvalue": eigenvalue, **work}))


if __name__ == "__main__":
    main(*sys.argv[1:])
