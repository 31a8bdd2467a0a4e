"""A project whose requests have a tenant only while their view runs, and not while its response renders."""

from django_domain_events import event_tenant

# HTML, quotes, a URL's separators, wildcards, a control code and marks that reorder text.
ODD = "<i>\"a'&b=%s %_#?\x1b[2J\u202e\u200f\u05d0"
ODD_AS_SHOWN = "<i>\"a'&b=%s %_#?\\x1b[2J\\u202e\\u200f\u05d0"


class TenantFromHeader:
    def __init__(self, get_response):
        self.get_response = get_response

    def __call__(self, request):
        return self.get_response(request)

    def process_view(self, request, view, arguments, keywords):
        with event_tenant(request.headers.get("tenant")):
            return view(request, *arguments, **keywords)
