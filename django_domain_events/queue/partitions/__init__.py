"""How the partitions of one subscriber take turns, and keep their own limits. `queue/gates/` uses this."""
