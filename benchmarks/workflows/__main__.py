from benchmarks.environments import ours_at
from benchmarks.topics import Topic, run
from benchmarks.workflows.rows import BEFORE_WORKFLOWS, rows_at

if __name__ == "__main__":
    run(
        Topic(
            "workflows",
            "backfills, groups and schedules",
            lambda scale: rows_at(scale, ours_at(BEFORE_WORKFLOWS)),
        )
    )
