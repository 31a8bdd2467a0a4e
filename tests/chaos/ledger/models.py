from django.db import models


class Order(models.Model):
    """Written in the publisher's transaction, so these rows are exactly the events that were committed."""

    n = models.BigIntegerField(primary_key=True)
    tenant = models.CharField(max_length=40, null=True)
    #: The number of its group's first member, if it was published with `then`.
    group = models.BigIntegerField(null=True)
    #: The `Version` of its publisher.
    version = models.IntegerField()
    #: When its transaction began, by the journal's clock.
    at = models.FloatField()
    #: The backfills were on record when its transaction began.
    after_joining = models.BooleanField()
    #: Its transaction stayed open while the backfills read past it.
    is_late = models.BooleanField()

    def __str__(self):
        return str(self.n)


class Parcel(models.Model):
    """Made with some orders. Later it is saved and perhaps deleted, which sources turn into events."""

    n = models.BigIntegerField(primary_key=True)
    tenant = models.CharField(max_length=40, null=True)
    is_sent = models.BooleanField(default=False)

    def __str__(self):
        return str(self.n)


class Effect(models.Model):
    """An atomic handler's write. No constraint, so that a doubled one shows."""

    subscriber = models.CharField(max_length=40)
    n = models.BigIntegerField()
    step = models.IntegerField(default=0)
    #: The `Version` of the process that ran the handler.
    version = models.IntegerField()

    def __str__(self):
        return f"{self.subscriber} {self.n}"
