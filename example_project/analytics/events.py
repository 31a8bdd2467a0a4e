from django_domain_events import DomainEvent


class SalesReportDue(DomainEvent, name="analytics.sales_report_due"):
    pass


class ExportRequested(DomainEvent, name="analytics.export_requested", subject="analytics.export:{export_id}"):
    export_id: int
    last_order_id: int
