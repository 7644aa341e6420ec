"""The table of `ctx.transaction`. It is the same one that SQLAlchemy is given."""

from django.db import models


class Transaction(models.Model):  # type: ignore[misc]
    id = models.CharField(max_length=64, primary_key=True)
    namespace = models.CharField(max_length=64)
    instance_id = models.CharField(max_length=160)
    restarts = models.IntegerField()
    format = models.SmallIntegerField()
    outcome = models.BinaryField(null=True)
    created_at = models.DateTimeField()

    class Meta:
        db_table = "worker_transactions"
        default_permissions = ()
