"""A Django application. Usage: main.py URL"""

import sys
from urllib.parse import urlsplit

import django
from django.apps import apps
from django.conf import settings
from django.core.management import call_command
from django.db import IntegrityError, connection, transaction
from django.db.models import Count, F

url = urlsplit(sys.argv[1])
settings.configure(
    DATABASES={
        "default": {
            "ENGINE": "django.db.backends.postgresql",
            "HOST": url.hostname,
            "PORT": url.port,
            "USER": url.username,
            "PASSWORD": url.password,
            "NAME": url.path[1:],
        }
    },
    INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth", "store"],
    DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
)
django.setup()
User, Product, Order = map(apps.get_model, ["auth.User", "store.Product", "store.Order"])

call_command("migrate")
call_command("inspectdb")

buyer = User.objects.create(username="buyer")
with transaction.atomic():
    tea = Product.objects.select_for_update(nowait=True).get(name="tea")
    for _ in range(3):
        try:
            with transaction.atomic():
                Order.objects.create(buyer=buyer, product=tea)
                Product.objects.filter(pk=tea.pk).update(stock=F("stock") - 1)
        except IntegrityError as error:
            print(error.__cause__.sqlstate)
assert list(Product.objects.annotate(sold=Count("order")).values_list("stock", "sold")) == [(0, 2)]

# Django's foreign keys are deferred, so this fails at COMMIT.
try:
    with transaction.atomic():
        Order.objects.create(buyer=buyer, product_id=999)
except IntegrityError as error:
    print(error.__cause__.sqlstate)

Product.objects.bulk_create(Product(name=f"cup {n}", facts={"size": n}) for n in range(7))
# Outside a transaction, iterator() declares a cursor WITH HOLD.
for product in Product.objects.filter(facts__size__gte=2).order_by("id").iterator(chunk_size=2):
    print(Product.objects.update_or_create(name=product.name, defaults={"stock": 5})[0].pk)
print(buyer.delete())

call_command("flush", interactive=False)
assert Product.objects.create(name="first again").pk == 1
call_command("migrate", "store", "zero")
assert "store_product" not in connection.introspection.table_names()
print("done")
