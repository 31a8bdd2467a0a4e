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
  - Decide: [choosing.md, from-celery.md, compatibility.md, guarantees.md, performance.md, example.md, from-signals.md]
  - Write events: [events.md, event-classes.md, designing-events.md, publishing.md, groups.md, sources.md, schedules.md, stored-schedules.md, tenants.md]
  - Handle them: [subscribing.md, ordering.md, partitions.md, breakers.md, targets.md, steps.md, on-failure.md, sagas.md, history.md, read-models.md, context.md, tasks.md, testing.md]
  - Talk to other systems: [sending-webhooks.md, receiving-webhooks.md, webhook-urls.md, extending.md]
  - Change them: [contracts.md, rollouts.md]
  - Go live: [production.md, manager.md, deployment.md, observability.md, retention.md]
  - Deal with failures: [admin.md, commands.md, operations.md, troubleshooting.md]
  - Grow: [scaling.md, runners.md, brokers.md]
  - Look up: [settings.md, redaction.md, durations.md, models.md, signals.md, checks.md]
  - Contribute: [contributing.md, architecture.md]
