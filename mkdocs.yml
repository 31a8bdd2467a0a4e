site_name: Django Domain Events
hooks: [scripts/readme_as_home.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences: [{name: mermaid, class: mermaid}]
  - toc: {permalink: true}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Decide: [guides/choosing.md, recipes/from-celery.md, reference/compatibility.md, reference/guarantees.md, reference/performance.md, tutorial/example.md, recipes/from-signals.md]
  - Write events: [guides/events.md, guides/event-classes.md, guides/designing-events.md, guides/publishing.md, guides/groups.md, guides/sources.md, guides/schedules.md, guides/stored-schedules.md, guides/tenants.md]
  - Handle them: [guides/subscribing.md, guides/ordering.md, guides/partitions.md, guides/breakers.md, guides/targets.md, guides/steps.md, guides/on-failure.md, recipes/sagas.md, guides/history.md, recipes/read-models.md, guides/context.md, guides/tasks.md, guides/testing.md]
  - Talk to other systems: [recipes/sending-webhooks.md, recipes/receiving-webhooks.md, reference/webhook-urls.md, recipes/extending.md]
  - Change them: [guides/contracts.md, guides/rollouts.md]
  - Go live: [guides/production.md, guides/manager.md, guides/deployment.md, guides/observability.md, guides/retention.md]
  - Deal with failures: [guides/admin.md, reference/commands.md, guides/operations.md, guides/troubleshooting.md]
  - Grow: [guides/scaling.md, guides/runners.md, recipes/brokers.md]
  - Look up: [reference/settings.md, reference/redaction.md, reference/durations.md, reference/models.md, reference/signals.md, reference/checks.md]
  - Contribute: [reference/contributing.md, reference/architecture.md]
