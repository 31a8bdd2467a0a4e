"""One subscriber for each promise. The audit reads the same plans, to know what should have happened."""

from django.conf import settings

from tests.chaos.ledger.plans import basics

DOOMED_ATTEMPTS = 2

PLANS = {plan.name: plan for plan in basics.PLANS}
if settings.HAS_FEATURES:
    from tests.chaos.ledger.plans import features

    PLANS |= {plan.name: plan for plan in features.PLANS}
