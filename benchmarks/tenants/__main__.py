from benchmarks.environments import ours_at
from benchmarks.tenants.rows import BEFORE_TENANTS, rows_at
from benchmarks.topics import Topic, run

if __name__ == "__main__":
    run(
        Topic(
            "tenants",
            "tenants, partitions and breakers",
            lambda scale: rows_at(scale, ours_at(BEFORE_TENANTS)),
        )
    )
