import pytest

pytest.register_assert_rewrite(
    *(f"tests.ordering.model.{name}" for name in ("breaker", "history", "limits", "oracle"))
)
