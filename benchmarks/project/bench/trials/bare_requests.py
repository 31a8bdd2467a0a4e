"""The yardstick for the requests trial: the HTTP client alone, with a request under way to each endpoint."""

import asyncio
import json
import time

import aiohttp
from django.utils import timezone

from bench import receiver
from bench.trials.requests import figures
from bench.work import payload
from django_domain_events.contrib.webhooks.signing import new_secret
from django_domain_events.contrib.webhooks.testing import standard_request


def run(spec, adapter):
    body = {"type": adapter.NAME, "timestamp": timezone.now().isoformat(), "data": payload(0)}
    request = standard_request(json.dumps(body).encode(), secret=new_secret())
    with receiver.running() as url:
        ended = asyncio.run(_send_all(spec, url, request))
    return figures(spec, ended)


async def _send_all(spec, url, request):
    headers = {"Content-Type": request["content_type"], **request["headers"]}

    async def send_share(first):
        for number in range(first, spec.jobs, spec.endpoints):
            async with session.post(f"{url}/{number}", data=request["data"], headers=headers) as response:
                await response.read()

    async with aiohttp.ClientSession(raise_for_status=True) as session:
        await asyncio.gather(*map(send_share, range(spec.endpoints)))
        return time.time()
