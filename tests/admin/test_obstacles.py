from django_domain_events import operations, publish, schedule
from django_domain_events.operations.obstacles import obstacles
from tests.admin.helpers import APP, act, add_manager, press, staff, told, words


def test_each_reason_names_its_subscribers(local):
    local.subscribe("books", aliases=["ledger"])
    assert obstacles([]) == []
    assert obstacles(["mail"]) == ["No event manager is alive, so nothing will run until one is started."]
    add_manager("mail")
    assert obstacles(["mail"]) == []
    operations.pause("books")
    gone, unserved, paused = obstacles(["mail", "ledger", "removed"])
    assert gone.startswith("The subscriber removed is not in the code")
    assert unserved.startswith("No live manager serves the subscriber books,")
    assert paused.startswith("The subscriber books is paused")


def test_every_page_with_unfinished_work_says_why_it_will_not_run(local, operator):
    event = publish("job", {"do": ["give_up", ""]})
    local.run_due()
    paths = ["delivery/", "event/", "failures/", f"event/{event.pk}/change/"]
    paths.append(f"delivery/{event.deliveries.get().pk}/change/")

    def pages_saying(sentence):
        return [path for path in paths if sentence in words(operator.get(f"{APP}/{path}"))]

    operations.pause("mail")
    assert pages_saying("nothing will run until one is started. The subscriber mail is paused") == paths
    assert "mail" not in words(staff("view_event").get(f"{APP}/event/{event.pk}/change/"))

    operations.resume("mail")
    add_manager("mail", stalled=["dispatcher"])
    assert pages_saying("The manager of the subscriber mail is making no progress.") == paths

    operations.discard(event.deliveries.all())
    assert pages_saying("no progress") == []


def test_an_action_that_makes_work_says_once_that_it_will_not_run(local, operator):
    schedule("0 3 * * *", "job", {})
    event = publish("job", {"do": "give_up"})
    local.run_due()
    operations.pause("mail")

    def messages_after(response):
        page = operator.get(response.url)
        assert page.text.count("nothing will run until one is started.") == 1
        return " ".join(map(str, page.context["messages"]))

    paused = "The subscriber mail is paused, so its deliveries will not run"
    delivery = operator.get(f"{APP}/delivery/{event.deliveries.get().pk}/change/")
    assert paused in messages_after(press(operator, delivery, "Retry now"))

    operations.discard(event.deliveries.all())
    question = act(operator, "event", "replay", [event.pk])
    assert paused in messages_after(press(operator, question, "Replay", subscriber="mail", again="on"))

    overview = operator.get(f"{APP}/overview/")
    assert paused in messages_after(press(operator, overview, "Publish now"))
    assert "paused" not in messages_after(press(operator, overview, "Resume"))


def test_a_retry_says_that_a_partition_is_held(local, operator):
    add_manager("mail")
    publish("job", {"do": "give_up"}, tenant="north")
    local.run_due()
    held = "The subscriber mail has partitions that are paused, backing off or behind an open breaker."
    assert held not in words(operator.get(f"{APP}/failures/"))
    operations.pause("mail", tenant="north")

    failures = operator.get(f"{APP}/failures/")
    assert held in words(failures)
    answer = press(operator, press(operator, failures, "Retry all"), "Yes, retry")
    assert held in told(answer)
