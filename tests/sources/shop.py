"""Models in a registry of their own, so that the other tests' project does not gain them."""

import uuid

from django.apps.registry import Apps
from django.db import models

apps = Apps(["tests.sources"])


class Colour:
    """Equals only itself."""

    def __init__(self, name):
        self.name = name


class ColourField(models.CharField):
    def from_db_value(self, value, expression, connection):
        return Colour(value)

    def get_prep_value(self, value):
        return getattr(value, "name", value)


class Base(models.Model):
    class Meta:
        abstract = True
        app_label = "sources"
        apps = apps

    def __str__(self):
        return str(self.pk)


class Customer(Base):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    name = models.CharField(max_length=20, default="")


class Order(Base):
    class Status(models.TextChoices):
        NEW = "new"
        PAID = "paid"
        SHIPPED = "shipped"

    status = models.CharField(max_length=20, choices=Status, default="new")
    total = models.DecimalField(max_digits=8, decimal_places=2, default=0)
    count = models.IntegerField(default=0)
    double = models.GeneratedField(
        expression=models.F("count") * 2, output_field=models.IntegerField(), db_persist=True
    )
    note = models.CharField(max_length=20, default="")
    colour = ColourField(max_length=20, default="red")
    extras = models.JSONField(default=dict)
    customer = models.ForeignKey(Customer, models.CASCADE, null=True)
    replaces = models.ForeignKey("self", models.CASCADE, null=True)


class OpenOrder(Order):
    class Meta(Base.Meta):
        proxy = True


class GiftOrder(Order):
    wrapping = models.CharField(max_length=20, default="")

    class Meta(Base.Meta):
        pass


TABLES = [Customer, Order, GiftOrder]
