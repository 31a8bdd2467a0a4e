from django_domain_events.contrib.tenant_diagnosis import app_list_problems

APP = "django_domain_events.contrib.webhooks"


def test_the_app_is_refused_as_a_tenant_app(settings):
    settings.SHARED_APPS, settings.TENANT_APPS = ["django_domain_events"], [APP]

    [in_tenants, not_shared] = map(str, app_list_problems())
    assert f"{APP} is in TENANT_APPS" in in_tenants
    assert f"{APP} is not in SHARED_APPS" in not_shared
