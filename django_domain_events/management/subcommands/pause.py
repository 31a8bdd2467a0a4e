from argparse import ArgumentParser

from django_domain_events.management.flags import Options
from django_domain_events.management.switching import add_switch_flags, switch
from django_domain_events.management.terminal import Terminal

HELP = "Stop all managers from starting a subscriber's or a partition's deliveries. They pile up meanwhile."


def add_arguments(parser: ArgumentParser) -> None:
    add_switch_flags(parser)


def run(terminal: Terminal, options: Options) -> None:
    switch(terminal, options, paused=True)
