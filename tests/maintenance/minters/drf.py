"""Makes keys with djangorestframework-api-key, and prints them with dumpdata's output in the format named."""

import io
import json
import sys
from datetime import UTC, datetime

import django
from django.conf import settings
from django.contrib.auth.hashers import PBKDF2PasswordHasher
from django.core.management import call_command

database = {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}
settings.configure(INSTALLED_APPS=["rest_framework_api_key"], DATABASES={"default": database})
django.setup()
call_command("migrate", verbosity=0)
model = django.apps.apps.get_model("rest_framework_api_key", "APIKey")

keys = {}
for name, fields in {"plain": {}, "revoked": {"revoked": True}, "expired": {"expiry_date": datetime.now(UTC)}}.items():
    keys[name] = model.objects.create_key(name=name, **fields)[1]
for name in ("old", "upgraded"):  # as its versions before 3.0 stored them
    row, keys[name] = model.objects.create_key(name=name)
    hashed = PBKDF2PasswordHasher().encode(keys[name], "salt0123", 1000)
    model.objects.filter(pk=row.pk).update(id=f"{row.prefix}.{hashed}", hashed_key=hashed)
assert model.objects.is_valid(keys["upgraded"])

call_command("dumpdata", "rest_framework_api_key", format=sys.argv[1], stdout=(export := io.StringIO()))
print(json.dumps({"keys": keys, "export": export.getvalue()}))
