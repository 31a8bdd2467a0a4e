"""One module for each contender. Importing it declares its handlers. Each has:

publish(number)         one event for `fan_out` subscribers, in the usual way, in the caller's transaction
publish_many(numbers)   many, in the fastest way that the contender has
workers()               the commands that do the work, each as the arguments of `python -m`
stored()                how many jobs it has been given
succeeded()             how many it has on record as done, and the time of the last acknowledgement
install()               optional: creates the tables that `migrate` does not
connect()               optional: called outside any transaction, before a connection's first publish

Peers that keep tenants apart also have:

add_others()            stores another tenant's `others` jobs
others_waiting()        how many of those have not started

Those that take part in `make neighbours` also declare the incident's subscribers, and have:

publish_to(subscriber, payloads)   events for that subscriber alone, in the caller's transaction
"""

from importlib import import_module

from bench import spec


def current():
    return import_module(f"bench.adapters.{spec.current().adapter}")
