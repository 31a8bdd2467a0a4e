"""A small shop that shows the app at work. docs/tutorial/example.md describes it."""
