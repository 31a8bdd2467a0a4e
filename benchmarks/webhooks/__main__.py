from benchmarks.topics import Topic, run
from benchmarks.webhooks.rows import rows_at

if __name__ == "__main__":
    run(Topic("webhooks", "targets and webhooks", rows_at))
