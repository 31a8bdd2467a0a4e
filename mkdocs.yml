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

# The pages directly under docs/ only forward the links of the first release.
not_in_nav: /*.md

nav:
  - Home: index.md
  - Tutorial: [tutorial/first-steps.md, tutorial/example.md]
  - Guides:
      - Decide: [guides/choosing.md]
      - Write events: [guides/events.md, guides/event-classes.md, guides/designing-events.md, guides/publishing.md, guides/groups.md, guides/sources.md, guides/schedules.md, guides/stored-schedules.md, guides/tenants.md]
      - Handle them: [guides/subscribing.md, guides/ordering.md, guides/partitions.md, guides/breakers.md, guides/targets.md, guides/steps.md, guides/on-failure.md, guides/history.md, guides/context.md, guides/tasks.md, guides/testing.md]
      - Change them: [guides/contracts.md, guides/rollouts.md, guides/upgrading.md]
      - Go live: [guides/production.md, guides/manager.md, guides/deployment.md, guides/observability.md, guides/retention.md]
      - Deal with failures: [guides/admin.md, guides/operations.md, guides/troubleshooting.md]
      - Grow: [guides/scaling.md, guides/runners.md]
  - Recipes: [recipes/sagas.md, recipes/read-models.md, recipes/multi-tenant.md, recipes/sending-webhooks.md, recipes/receiving-webhooks.md, recipes/channels.md, recipes/brokers.md, recipes/from-celery.md, recipes/from-signals.md, recipes/extending.md]
  - Reference:
      - What to expect: [reference/guarantees.md, reference/performance.md, reference/compatibility.md]
      - Look up: [reference/glossary.md, reference/settings.md, reference/commands.md, reference/checks.md, reference/signals.md, reference/models.md, reference/durations.md, reference/redaction.md, reference/webhook-urls.md]
      - Contribute: [reference/contributing.md, reference/architecture.md]
