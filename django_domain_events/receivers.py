"""Calls a signal's receivers, which are the project's code and may raise anything."""

import logging
import threading
from typing import Any

from django.dispatch import Signal

from django_domain_events.exceptions import HandlerTimeout

logger = logging.getLogger("django_domain_events")


def send_safely(signal: Signal, sender: object, **arguments: Any) -> None:
    try:
        signal.send_robust(sender, **arguments)
    except HandlerTimeout:
        raise
    except BaseException as error:
        # On the main thread this is a Ctrl-C, which is meant for whoever runs handlers inline.
        if isinstance(error, KeyboardInterrupt) and threading.current_thread() is threading.main_thread():
            raise
        # send_robust lets SystemExit and its like through.
        logger.exception("A receiver of a signal raised.")
