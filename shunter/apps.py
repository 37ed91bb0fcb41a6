"""What Django finds when INSTALLED_APPS names "shunter". Nothing else imports this."""

from .integrations.django import apps


class ShunterConfig(apps.ShunterConfig):
    name = label = "shunter"
