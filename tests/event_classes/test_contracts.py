import json

import pytest

from tests.contracts.releases import run

IMPORTS = "import attrs\nfrom pydantic import BaseModel, Field, SecretStr, computed_field, field_validator\n"
DECLARE = "\ndeclare_event('order.placed', event_class=Placed)\nlisten('mail', Placed)"
VALIDATOR = "check = field_validator('a')(lambda value: value)"


def model(fields, head="class Placed(BaseModel):"):
    return f"{IMPORTS}{head}\n    {fields}{DECLARE}"


def attrs_class(fields):
    return model(fields, "@attrs.define\nclass Placed:")


def check(tmp_path, monkeypatch, before, after):
    monkeypatch.chdir(tmp_path)
    assert run(before, "contracts").error is None
    return run(after, "contracts", "--check")


@pytest.mark.parametrize(
    ("before", "after", "words"),
    [
        (model("a: int"), model("a: int; b: str = ''"), "b: new optional field"),
        (model("a: int"), model("a: int; b: SecretStr"), "b: new required field"),
        (model("a: int"), model("a: int = Field(gt=0)"), "to integer (>= 1)"),
        (model("a: int"), model(f"a: int; {VALIDATOR}"), "validation by a function is new"),
        (attrs_class("a: list[int | str]"), attrs_class("a: list[int]"), "a[]: type narrowed"),
    ],
)
def test_a_change_is_judged(tmp_path, monkeypatch, before, after, words):
    assert words in check(tmp_path, monkeypatch, before, after).words


def test_a_domain_event_may_become_a_model_or_an_attrs_class(tmp_path, monkeypatch):
    fields = "id: UUID; total: Decimal; at: datetime; note: str | None = None"
    before = f"class Placed(DomainEvent, name='order.placed'):\n    {fields}\nlisten('mail', Placed)"

    for after in (model(fields), attrs_class(fields)):
        assert check(tmp_path, monkeypatch, before, after).error is None


def test_the_catalogue_has_the_stored_fields_and_no_secret_default():
    source = model(
        "'An order was placed.'; order_id: int = Field(alias='orderId', description='Its id.')\n"
        "    word: SecretStr = SecretStr('sesame'); parts: 'list[Placed]' = []\n"
        "    hidden: int = Field(0, exclude=True)\n"
        "    @computed_field\n    def double(self) -> int: return 2"
    )

    text, document = (run(source, "catalog", "--format", form).out for form in ("markdown", "asyncapi"))

    json.loads(document)
    for output in (text, document):
        assert all(
            part in output for part in ("An order was placed.", "order_id", "Its id.", "$secret", "parts")
        )
        assert not any(part in output for part in ("orderId", "sesame", "hidden", "double"))
