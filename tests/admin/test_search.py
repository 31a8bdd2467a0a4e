import uuid

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from django_domain_events import declare_event, publish
from django_domain_events.admin.search import errors, names, scope, subjects
from django_domain_events.models import Delivery, Event
from tests.admin.helpers import APP, VIEW, follow_link, listed, staff, words

INCOMPLETE = "This search is incomplete."


def found(client, text, **filters):
    """The events that a search finds. Both lists must agree on them."""
    events = listed(client, "event", q=text, **filters)
    deliveries = Delivery.objects.filter(pk__in=listed(client, "delivery", q=text, **filters))
    assert set(deliveries.values_list("event_id", flat=True)) == set(events), text
    return set(Event.objects.filter(pk__in=events))


def page(client, text, table="delivery", **filters):
    return client.get(f"{APP}/{table}/", {"q": text, **filters})


def shown(response):
    return [row.pk for row in response.context["cl"].result_list]


def sql(statement):
    with connection.cursor() as cursor:
        cursor.execute(statement)


def about(subject, name="job", **data):
    return publish(name, data, subject=subject)


def test_a_subject_is_found_by_its_id_in_any_spelling_and_never_by_a_longer_id(local, operator, monkeypatch):
    if connection.vendor == "postgresql":
        # Like the usual en_US, this collation ignores punctuation. The tests' own sorts by code point.
        sql("CREATE COLLATION english (provider = icu, locale = 'en-u-ka-shifted')")
        sql("ALTER TABLE domain_events_event ALTER subject TYPE varchar(255) COLLATE english")
    order, line, customer = about("orders.order:3"), about("orders.orderline:3"), about("crm.Customer:3")
    group = about("auth.group:5")
    for subject in ("auth:x", "orders.order:30", "orders.order:13", "orders.reorder:4", "ann@example.com"):
        about(subject)
    # These come from the index, however old they are.
    monkeypatch.setattr(scope, "NEWEST_EVENTS", 1)

    for text in ("order:3", "Order 3", "order #3", "order#3", " “Orders.order:3” ", "'orders order: 3'"):
        assert found(operator, text) == {order}, text
    assert found(operator, "OrderLine 3") == {line}
    assert found(operator, "group 5") == {group}
    assert found(operator, "3") == {order, line, customer}
    assert found(operator, "order 4") == set()
    numbered = page(operator, "#3", "event")
    assert shown(numbered) == [customer.pk, line.pk, order.pk]
    assert "Found by subject: crm.Customer:3, orders.order:3, orders.orderline:3." in words(numbered)
    assert INCOMPLETE not in words(numbered)

    monkeypatch.undo()
    order.delete()
    assert found(operator, "orders.order:3") == set()


def test_any_part_of_a_subject_is_found_in_any_case_and_wildcards_are_text(local, operator):
    key = uuid.UUID("3fa85f64-5717-4562-b3fc-2c963f66afa6")
    ann, joann, emile = about("ann@example.com"), about("JoAnn@Example.com"), about("Émile Zola")
    invoice, coupon, ticket = about(f"billing.invoice:{key}"), about("50%_off"), about("tickets/77/a")
    about("50 x off")
    about("tickets/770")
    expected = {
        "Ann@example.com": {ann},
        "@EXAMPLE.": {ann, joann},
        "émile": {emile},
        key.hex.upper(): {invoice},
        "3FA85F64": {invoice},
        "%": {coupon},
        "_": {coupon},
        "50%off": set(),
        "ticket 77": {ticket},
    }
    assert {text: found(operator, text) for text in expected} == expected


def test_names_are_found_by_their_words_and_a_whole_name_finds_only_itself(local, operator):
    declare_event("orders.placed", aliases=["checkout.done"])
    local.subscribe("billing.send_invoice", "orders.*", "OrderPlacedAgain")
    old, placed, again = (
        about(None, name) for name in ("orders.placed", "orders.placed", "OrderPlacedAgain")
    )
    Event.objects.filter(pk=old.pk).update(name="checkout.done")
    gone = about(None)
    local.run_due()
    gone.deliveries.update(subscriber="legacy.fax")

    for text in ("order_placed", "OrderPlaced", "order placed", "PLACED", "Send Invoice"):
        assert found(operator, text) == {old, placed, again}, text
    assert found(operator, "Orders.placed") == found(operator, "checkout") == {old, placed}
    assert found(operator, "fax") == {gone}
    assert found(operator, "order%placed") == found(operator, "pl_ced") == set()
    assert listed(staff("view_event"), "event", q="fax") == []


def test_ids_are_found_whole_or_by_their_start_and_other_meanings_are_a_click_away(local, operator):
    first, second = about(None), about(None)
    # MariaDB sorts this version of UUID by its last group.
    id = uuid.UUID("3fa85f64-5717-4562-b3fc-2c963f66afa6")
    Event.objects.filter(pk=first.pk).update(uuid=id)
    Event.objects.filter(pk=second.pk).update(uuid=uuid.UUID("3fa85f65-5717-4562-b3fc-2c963f66afa6"))
    for text in (str(id).upper(), id.hex, "3fa85f64", "3fa85f64-57", "3fa85f6457"):
        assert found(operator, text) == {first}, text
    assert listed(operator, "event", q=first.pk) == [first.pk]

    delivery = first.deliveries.get().pk
    order = about(f"shop.order:{delivery}").deliveries.get().pk
    assert listed(operator, "delivery", q=f"#{delivery}") == [delivery]
    assert listed(operator, "delivery", q=f"Delivery {delivery}") == [delivery]
    bare = page(operator, delivery)
    assert shown(bare) == [order]
    assert shown(follow_link(operator, bare, "ids")) == [delivery]


@pytest.mark.parametrize("most_errors", [1000, 2])
def test_a_right_guess_at_a_hidden_value_gets_the_same_answer_as_a_wrong_one(
    local, operator, monkeypatch, most_errors
):
    monkeypatch.setattr(errors, "MOST_ERRORS", most_errors)
    events = {about(None, api_token="sk-zebra", do="give_up refused sk-zebra twice") for _ in range(3)}
    local.run_due()
    assert "sk-zebra" in Delivery.objects.first().last_error

    for table in ("delivery", "event"):
        with CaptureQueriesContext(connection) as queries:
            right = words(page(operator, "refused sk-z", table))
        assert right.replace("sk-z", "sk-q") == words(page(operator, "refused sk-q", table))
        assert not [query for query in queries if "sk-z" in query["sql"] and "last_error" in query["sql"]]
    assert found(operator, "sk-zebra") == set()
    assert len(found(operator, "REFUSED ********  twice") & events) == min(most_errors, 3)


def test_without_the_permission_to_view_events_only_an_errors_class_and_place_are_searched(local):
    delivery = about(None, do="give_up no route to host").deliveries.get().pk
    local.run_due()
    viewer = staff("view_delivery")
    assert listed(viewer, "delivery", q="giveup") == [delivery]
    assert listed(viewer, "delivery", q="no route") == []
    assert "class and place were searched" in words(page(viewer, "no route"))
    assert listed(staff("view_event"), "event", q="no route") == []


def test_a_search_of_errors_says_where_it_stopped_and_can_go_on_from_there(local, operator, monkeypatch):
    local.subscribe("fax", "memo")
    about(None, "memo", do="give_up timed out")
    for _ in range(2):
        about(None, do="give_up timed out")
    local.run_due()
    oldest, middle, newest = Delivery.objects.order_by("pk").values_list("pk", flat=True)
    assert INCOMPLETE not in words(page(operator, "timed out"))

    monkeypatch.setattr(errors, "MOST_ERRORS", 2)
    first = page(operator, "timed out")
    assert shown(first) == [newest, middle]
    assert f"{INCOMPLETE} Only the errors of 2 failing deliveries were searched" in words(first)
    assert shown(follow_link(operator, first, "older errors")) == [oldest]
    assert listed(operator, "delivery", q="timed out", subscriber="fax") == [oldest]
    monkeypatch.setattr(errors, "PAGE_EVENT_BYTES", 1)
    assert listed(operator, "delivery", q="timed out") == [newest]


def test_every_other_bound_is_stated_too(local, operator, monkeypatch):
    ann, bob, _, cy = map(about, ("ann@example.com", "crm.lead:bob@example.com", "a:1", "cy@example.com"))
    assert INCOMPLETE not in words(page(operator, "example"))

    def says(text, sentence):
        return all(part in words(page(operator, text, "event")) for part in (INCOMPLETE, sentence))

    monkeypatch.setattr(scope, "NEWEST_EVENTS", 2)
    assert found(operator, "example") == {cy}
    assert says("example", "Only the newest 2 events")
    assert says("nobody", "Only the newest 2 events")
    assert (found(operator, "Ann@"), found(operator, "bob@")) == ({ann}, {bob})
    monkeypatch.setattr(scope, "NEWEST_EVENTS", 4)
    monkeypatch.setattr(subjects, "MOST_SUBJECTS", 2)
    assert found(operator, "example") == {bob, cy}
    assert says("example", "More subjects match.")
    monkeypatch.setattr(subjects, "MOST_KINDS", 1)
    assert says("1", "Only the first 1 kinds")
    monkeypatch.setattr(names, "MOST_DELIVERIES", 3)
    assert says("in:subscribers mail", "Only the events of the newest 3 deliveries")


def test_an_action_repeats_a_searchs_limits_and_reaches_the_listed_rows_only(local, monkeypatch):
    client = staff(*VIEW, "erase_event")
    monkeypatch.setattr(errors, "MOST_ERRORS", 3)

    def fail(password):
        event = about(None, password=password, do="give_up refused zebra")
        local.run_due()
        return event.pk

    _too_old, first, _hidden, second = map(fail, ("other", "other", "zebra", "other"))
    assert listed(client, "event", q="zebra") == [second, first]
    action = {"action": "erase", "select_across": 1, "_selected_action": first, "index": 0}
    question = client.post(f"{APP}/event/?q=zebra", action).url
    asked = words(client.get(question))
    assert "Erase 2 events?" in asked
    assert f"{INCOMPLETE} Only the errors of 3 failing deliveries" in asked
    ticked = client.post(f"{APP}/event/?q=zebra", action | {"select_across": 0}, follow=True)
    assert "Erase 1 event?" in words(ticked)
    assert INCOMPLETE in words(ticked)

    # These push the chosen rows out of what the search reads.
    for _ in range(3):
        fail("other")
    client.post(question)
    assert set(Event.objects.exclude(erased_at=None).values_list("pk", flat=True)) == {first, second}
