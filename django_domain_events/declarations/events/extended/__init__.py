"""The codec for what msgspec cannot store alone: other libraries' classes, and registered types."""
