from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("auth", "0012_alter_user_first_name_max_length")]
    operations = [
        migrations.CreateModel(
            "Product",
            [
                ("id", models.AutoField(primary_key=True)),
                ("title", models.CharField(max_length=20, unique=True)),
                ("stock", models.PositiveIntegerField(default=0)),
            ],
        ),
        migrations.CreateModel(
            "Order",
            [
                ("id", models.BigAutoField(primary_key=True)),
                ("buyer", models.ForeignKey("auth.User", on_delete=models.CASCADE)),
                ("product", models.ForeignKey("store.Product", on_delete=models.PROTECT)),
                ("placed", models.DateTimeField(auto_now_add=True)),
            ],
        ),
    ]
