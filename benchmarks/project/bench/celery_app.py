from celery import Celery

from bench.spec import current

app = Celery("bench", broker=current().redis_url)
app.config_from_object("django.conf:settings")
app.set_default()

WORKER = ["celery", "--app=bench.celery_app", "worker"]
if current().handler == "slow":
    # More processes than a manager has threads, so that calls which stay together would show.
    WORKER.append("--concurrency=8")
