from django.db import migrations, models


class Migration(migrations.Migration):  # type: ignore[misc]
    initial = True

    operations = (
        migrations.CreateModel(
            name="Transaction",
            fields=[
                ("id", models.CharField(max_length=64, primary_key=True, serialize=False)),
                ("namespace", models.CharField(max_length=64)),
                ("instance_id", models.CharField(max_length=160)),
                ("restarts", models.IntegerField()),
                ("format", models.SmallIntegerField()),
                ("outcome", models.BinaryField(null=True)),
                ("created_at", models.DateTimeField()),
            ],
            options={"db_table": "worker_transactions", "default_permissions": ()},
        ),
    )
