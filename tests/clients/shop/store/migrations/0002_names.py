from django.db import migrations, models


def stock_up(apps, _editor):
    apps.get_model("store", "Product").objects.create(name="tea", stock=2)


class Migration(migrations.Migration):
    dependencies = [("store", "0001_initial")]
    operations = [
        migrations.RenameField("Product", "title", "name"),
        migrations.AlterField("Product", "name", models.CharField(max_length=80, unique=True)),
        migrations.AlterField("Product", "id", models.BigAutoField(primary_key=True)),
        migrations.AddField("Product", "facts", models.JSONField(default=dict)),
        migrations.RunPython(stock_up, migrations.RunPython.noop),
    ]
