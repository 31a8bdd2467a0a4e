from django.db import models


class Order(models.Model):
    """Written in the publisher's transaction, so these rows are exactly the events that were committed."""

    n = models.BigIntegerField(primary_key=True)
    tenant = models.CharField(max_length=40, null=True)
    #: The number of its group's first member, if it was published with `then`.
    group = models.BigIntegerField(null=True)
    by_new_release = models.BooleanField()
    #: The backfills were on record when its transaction began.
    after_joining = models.BooleanField()
    #: Its transaction stayed open while the backfills read past it.
    is_late = models.BooleanField()

    def __str__(self):
        return str(self.n)


class Effect(models.Model):
    """An atomic handler's write. No constraint, so that a doubled one shows."""

    subscriber = models.CharField(max_length=40)
    n = models.BigIntegerField()
    step = models.IntegerField(default=0)

    def __str__(self):
        return f"{self.subscriber} {self.n}"
