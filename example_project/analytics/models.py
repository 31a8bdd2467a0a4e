from django.db import models


class Activity(models.Model):
    event_uuid = models.UUIDField(unique=True)
    name = models.CharField(max_length=255)
    subject = models.CharField(max_length=255, blank=True)
    request_id = models.TextField(blank=True)
    happened_at = models.DateTimeField(db_index=True)

    def __str__(self):
        return f"{self.name} {self.subject}"


class DailySales(models.Model):
    day = models.DateField(unique=True)
    orders = models.PositiveIntegerField(default=0)
    revenue = models.DecimalField(max_digits=14, decimal_places=2, default=0)

    def __str__(self):
        return f"Sales of {self.day}"


class Export(models.Model):
    requested_at = models.DateTimeField(auto_now_add=True)
    is_finished = models.BooleanField(default=False)

    def __str__(self):
        return f"Export {self.pk}"


class ExportPart(models.Model):
    export = models.ForeignKey(Export, models.CASCADE, related_name="parts")
    text = models.TextField()

    def __str__(self):
        return f"Part of {self.export}"
