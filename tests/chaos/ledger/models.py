from django.db import models


class Order(models.Model):
    """Written in the publisher's transaction, so these rows are exactly the events that were committed."""

    n = models.BigIntegerField(primary_key=True)
    tenant = models.CharField(max_length=40, null=True)

    def __str__(self):
        return str(self.n)


class Effect(models.Model):
    """An atomic handler's write. No constraint, so that a doubled one shows."""

    subscriber = models.CharField(max_length=40)
    n = models.BigIntegerField()

    def __str__(self):
        return f"{self.subscriber} {self.n}"
