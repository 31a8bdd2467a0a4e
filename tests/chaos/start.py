"""`python -m tests.chaos.start MODULE ARGUMENT...` sets up Django, and calls that module's `main`."""

import sys
from importlib import import_module

import django

if __name__ == "__main__":
    django.setup()
    import_module(f"tests.chaos.{sys.argv[1]}").main(*sys.argv[2:])
